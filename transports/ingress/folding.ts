import { createHash } from 'node:crypto';
import { isRecord } from '../../core/access/shape.ts';
import { contentOf, encodeMessage, envelopeOf } from '../../core/envelope.ts';
import type { Message } from '../../core/message.ts';
import { mentioned } from '../../core/streams/stream-data.ts';
import { joinMembers, membersOf } from '../dialects/members.ts';

const MAX_SUBJECT_CHARS = 1024;
export const INGRESS_SENDER = '{"type":"service","id":"redis-ingress"}';

/**
 * How a backend's own events make up streams, which take one entry of history however many their deltas.
 * A path is a dotted name in the payload. Plain data.
 */
export interface Folding {
  /** Where an event may name its stream. */
  readonly idPaths: readonly string[];
  /** The field that tells apart streams of one name, if the event has it. */
  readonly scopePath: string;
  readonly textPaths: readonly string[];
  /** A piece of a tool's arguments. */
  readonly inputPaths?: readonly string[];
  /** Where `true` makes a delta the last. */
  readonly donePath?: string;
  readonly roles: Readonly<Record<string, 'start' | 'delta' | 'end' | 'failure'>>;
  /** The event by which the dialect's readers are told that a stream has lost a message. */
  readonly lossType: string;
}

/** A stream that events make up. */
export interface FoldedStream {
  readonly id: string;
  /** The dialect's event for its failure, but for the cause. */
  readonly lossEvent?: { readonly type: string } | undefined;
}

export function streamOfEvent(type: string, payload: unknown, folding: Folding): FoldedStream | undefined {
  const [name] = Object.hasOwn(folding.roles, type) ? textsAt(payload, folding.idPaths) : [];
  return name && streamNamed(valueAt(payload, folding.scopePath), name.text, folding);
}

/** The stream that text seems to be an event of, though it is no valid JSON. */
export function streamOfText(text: Buffer, folding: Folding): FoldedStream | undefined {
  const isEvent = Object.keys(folding.roles).some((type) => text.includes(`"${type}"`));
  const name = isEvent ? mentioned(text, folding.idPaths[0]!.split('.').at(-1)!) : undefined;
  return name === undefined ? undefined : streamNamed(mentioned(text, folding.scopePath), name, folding);
}

function streamNamed(scope: unknown, name: string, { scopePath, lossType }: Folding): FoldedStream {
  const key = JSON.stringify([scope, name]);
  const lossEvent = { type: lossType, [scopePath]: scope, streamId: name };
  return {
    id: `in_${createHash('sha256').update(key).digest('hex').slice(0, 32)}`,
    lossEvent: key.length <= MAX_SUBJECT_CHARS ? lossEvent : undefined,
  };
}

/** What makes a stream's failure unfold to that event. Dialects differ in where they look for `error`. */
export function lossFields({ lossEvent }: FoldedStream, error: string): object | undefined {
  return (
    lossEvent && {
      event_type: lossEvent.type,
      event_text: [],
      event: { ...lossEvent, error, data: { error } },
    }
  );
}

/**
 * An event as a message of its stream, if it has one. The payload goes along as `event`, with a delta's text
 * moved to `content`, so deltas that differ in nothing else are merged.
 */
export function fold(
  type: string,
  json: Buffer,
  folding: Folding,
): { stream: FoldedStream; type: string; data: Buffer } | undefined {
  if (!Object.hasOwn(folding.roles, type)) return undefined;
  const payload: unknown = JSON.parse(json.toString());
  const stream = streamOfEvent(type, payload, folding);
  if (stream === undefined) return undefined;
  const [streamType, fields, textPaths = []] = stepOf(folding.roles[type]!, payload, folding);
  const head = {
    stream_id: stream.id,
    ...fields,
    event_type: type,
    event_text: textPaths,
  };
  const event = textPaths.reduce((text, path) => withValue(text, path, '""'), json.toString());
  return { stream, type: streamType, data: Buffer.from(joinMembers(head, [['event', event]])) };
}

/**
 * The message that the backend published, given one that `fold` made; and any other message as it is.
 * Absent for an ending or a mark that the server gave such a stream, of which the backend's clients know nothing.
 */
export function unfold(message: Message): Message | undefined {
  if (!message.streamId?.startsWith('in_')) return message;
  const content = contentOf(message);
  const { sender, data } = envelopeOf(message);
  const { event_type: type, event_text: textPaths } = isRecord(data) ? data : {};
  if (sender.type === 'system') return undefined;
  if (content.sender !== INGRESS_SENDER) return message;
  if (typeof type !== 'string' || !Array.isArray(textPaths))
    return message.type === 'stream.error' || message.type === 'stream.relay' ? undefined : message;
  const members = membersOf(content.data)!;
  const event = textPaths.reduce<string>(
    (text, path) => withValue(text, String(path), members.get('content') ?? '""'),
    members.get('event') ?? '{}',
  );
  return encodeMessage({ ...content, type, data: Buffer.from(event) }, message);
}

function stepOf(
  role: Folding['roles'][string],
  payload: unknown,
  { textPaths, inputPaths = [], donePath }: Folding,
): [type: string, fields: object, textPaths?: string[]] {
  const tool = textsAt(payload, ['toolName'])[0]?.text ?? 'tool';
  if (role === 'start') return ['tool.start', { call_id: tool, name: tool }];
  if (role === 'failure') return ['stream.error', { code: 'tool_failed', message: 'The tool call failed' }];
  if (role === 'end' || (donePath && valueAt(payload, donePath) === true)) return ['message.complete', {}];
  const texts = textsAt(payload, textPaths);
  const pieces = texts.length > 0 ? texts : textsAt(payload, inputPaths);
  const content = pieces[0]?.text ?? '';
  const paths = pieces.filter(({ text }) => text === content).map(({ path }) => path);
  return texts.length > 0 ? ['token', { content }, paths] : ['tool.input', { call_id: tool, content }, paths];
}

function textsAt(payload: unknown, paths: readonly string[]): { path: string; text: string }[] {
  return paths.flatMap((path) => {
    const text = valueAt(payload, path);
    return typeof text === 'string' ? [{ path, text }] : [];
  });
}

function valueAt(payload: unknown, path: string): unknown {
  return path.split('.').reduce((holder, name) => (isRecord(holder) ? holder[name] : undefined), payload);
}

/** Keeps the spelling and the order of all else. */
function withValue(json: string, path: string, valueJson: string): string {
  const [name = '', ...rest] = path.split('.');
  const members = membersOf(Buffer.from(json));
  const inner = members?.get(name);
  if (inner === undefined) return json;
  return joinMembers(
    {},
    members!.set(name, rest.length > 0 ? withValue(inner, rest.join('.'), valueJson) : valueJson),
  );
}
