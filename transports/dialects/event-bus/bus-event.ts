import { createHash } from 'node:crypto';
import { shared } from '../../../core/envelope.ts';
import { forEachNamed } from '../../../core/json/command.ts';
import { joinMembers, pick, RawJson, rawMembers } from '../../../core/json/members.ts';
import { Names } from '../../../core/json/names.ts';
import type { DialectEvent } from '../dialect-view.ts';
import { dataOf } from '../fields.ts';

const ENVELOPE_MEMBERS = ['headers', 'body', 'channels'];
const NOTHING = /^(?:null|""|\[\s*\])$/;
const NO_HEADERS = new RawJson(Buffer.from('{}'));

export interface BusEvent extends DialectEvent {
  /** The channels that a message of the base topic stands for: a list, or one name. */
  readonly channels: RawJson | undefined;
  /** Present if the body lists its channels, each of which may then have a copy. */
  readonly digest: string | undefined;
}

export const busEventOf = shared((message): BusEvent => {
  const data = dataOf(message);
  const members = isEnvelope(data) ? rawMembers(data, ENVELOPE_MEMBERS) : new Map([['body', data]]);
  const [headers = NO_HEADERS, body, channels] = ENVELOPE_MEMBERS.map((name) => members.get(name));
  const { event } = pick(headers, 'event');
  const name = typeof event === 'string' && event !== '' ? event : message.type;
  const headersJson =
    event === name ? headers.bytes : joinMembers({ event: name }, headers.isObject ? headers : NO_HEADERS);
  const listed = rawMembers(pick(body, 'metadata').metadata, ['channels']).get('channels');
  const json = `{"headers":${headersJson.toString()},"body":${body!.bytes.toString()}}`;
  return {
    name,
    json,
    channels: channels && !NOTHING.test(channels.bytes.toString('latin1')) ? channels : listed,
    digest: listed?.isArray ? createHash('sha256').update(json).digest('base64') : undefined,
  };
});

function isEnvelope({ bytes }: RawJson): boolean {
  let [hasBody, hasOthers] = [false, false];
  forEachNamed(bytes, new Names(ENVELOPE_MEMBERS), (name) => {
    hasBody ||= name === 'body';
    hasOthers ||= name === undefined;
  });
  return hasBody && !hasOthers;
}
