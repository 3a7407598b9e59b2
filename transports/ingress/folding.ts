import { createHash } from 'node:crypto';
import { isRecord } from '../../core/access/shape.ts';
import { contentOf, encodeMessage, senderIn } from '../../core/envelope.ts';
import { jsonText, RawJson, rawMembers } from '../../core/json/members.ts';
import { type Message, SYSTEM_SENDER } from '../../core/message.ts';
import { mentioned } from '../../core/streams/stream-data.ts';

const MAX_SUBJECT_CHARS = 1024;
export const INGRESS_SENDER = '{"type":"service","id":"redis-ingress"}';
const NO_TEXT = new RawJson(Buffer.from('""'));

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
  const event = textPaths.reduce(
    (raw, path) => withValue(raw, path, NO_TEXT),
    new RawJson(Buffer.from(json.toString().trim())),
  );
  return { stream, type: streamType, data: Buffer.from(jsonText({ ...head, event })) };
}

/**
 * The message that the backend published, given one that `fold` made; and any other message as it is.
 * Absent for an ending or a mark that the server gave such a stream, of which the backend's clients know nothing.
 */
export function unfold(message: Message): Message | undefined {
  if (!message.streamId?.startsWith('in_')) return message;
  const sender = senderIn(message);
  if (sender !== INGRESS_SENDER) return sender === SYSTEM_SENDER ? undefined : message;
  const content = contentOf(message);
  const members = rawMembers(new RawJson(content.data), ['event_type', 'event_text', 'content', 'event']);
  const [type, textPaths] = [members.get('event_type')?.toJSON(), members.get('event_text')?.toJSON()];
  if (typeof type !== 'string' || !Array.isArray(textPaths))
    return message.type === 'stream.error' || message.type === 'stream.relay' ? undefined : message;
  const event = textPaths.reduce<RawJson>(
    (raw, path) => withValue(raw, String(path), members.get('content') ?? NO_TEXT),
    members.get('event') ?? new RawJson(Buffer.from('{}')),
  );
  return encodeMessage({ ...content, type, data: event.bytes }, message);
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
function withValue(json: RawJson, path: string, value: RawJson): RawJson {
  const { bytes } = json;
  const old = path
    .split('.')
    .reduce<RawJson | undefined>((holder, name) => rawMembers(holder, [name]).get(name), json);
  if (old === undefined) return json;
  const start = old.bytes.byteOffset - bytes.byteOffset;
  return new RawJson(
    Buffer.concat([bytes.subarray(0, start), value.bytes, bytes.subarray(start + old.bytes.length)]),
  );
}
