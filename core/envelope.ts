import { encodeTime } from 'ulid';
import { ByteWriter } from './bytes/byte-writer.ts';
import { Literal } from './bytes/literal.ts';
import { viewOf } from './bytes/words.ts';
import { ANY_DEPTH, FieldReader } from './json/field-reader.ts';
import { CLOSE_OBJECT } from './json/scanner.ts';
import { BASE32, OFFSET_LENGTH, type Stamp } from './message-id.ts';
import {
  countOf,
  type Draft,
  draftOf,
  type Entry,
  type Message,
  NO_TTL,
  type Position,
  unbundle,
} from './message.ts';

/** What an envelope says, less its stamp. */
export type Content = Pick<Draft, 'topic' | 'type' | 'data' | 'sender' | 'ttl'>;

export interface Envelope {
  readonly type: string;
  readonly id: string;
  readonly topic: string;
  readonly data: unknown;
  readonly sender: { readonly type: string; readonly id: string };
  readonly ttl?: number;
  readonly timestamp: number;
  readonly epoch?: string;
  readonly offset?: number;
}

/** What a transport puts around each envelope. */
export interface Wrapper {
  /** Stands in place of the envelope's `{"`. The first key is `type`, so this can rename it. */
  readonly opening: Uint8Array;
  /** Finishes the envelope that began at `start` and lacks its `}`. It may write up to 64 bytes. */
  close(out: ByteWriter, start: number, epoch: string, offset: number): void;
}

/** Room for the keys, the id, the numbers and a wrapper's ending. */
const FIXED_BYTES = 256;
const BARE: Wrapper = { opening: Buffer.from('{"'), close() {} };
const scratch = new ByteWriter(64 * 1024);

// Messages in a row mostly share their type, sender and millisecond, so the bytes for those are kept.
let last = { type: '', sender: '', ttl: NO_TTL, timestamp: -1, head: Buffer.alloc(0), tail: Buffer.alloc(0) };
const TOPIC_KEY = Literal.of('","topic":"');
const DATA_KEY = Literal.of('","data":');
const EPOCH_KEY = Literal.of(',"epoch":"');
const OFFSET_KEY = Literal.of('","offset":');

/**
 * Writes the envelope of a message, or of each message in a bundle, straight into a transport's output.
 * A stamp with offset 0 makes a transient message, and its epoch only serves to make the id unique.
 */
export function writeEnvelopes(
  out: ByteWriter,
  content: Content & Pick<Draft, 'ends'>,
  stamp: Stamp,
  wrapper: Wrapper,
): void {
  const { topic, data, ends } = content;
  const { epoch, offset } = stamp;
  const { head, tail } = textFor(content, stamp.timestamp);
  const count = countOf(content);
  out.reserve(
    (FIXED_BYTES + wrapper.opening.length + head.length + topic.length + tail.length) * count + data.length,
  );

  const start = out.end;
  out.bytes(wrapper.opening);
  out.bytes(head);
  out.ascii(epoch);
  const digitsAt = out.end - start;
  writeOffsetDigits(out.words, out.end, offset);
  out.end += OFFSET_LENGTH;
  out.literal(TOPIC_KEY);
  out.ascii(topic);
  out.literal(DATA_KEY);
  const dataStart = out.end;
  if (ends === undefined) out.bytes(data);
  else out.range(data, 0, ends[0]!);
  const dataEnd = out.end;
  out.bytes(tail);
  if (offset > 0) {
    out.literal(EPOCH_KEY);
    out.ascii(epoch);
    out.literal(OFFSET_KEY);
  }
  const tailEnd = out.end;
  if (offset > 0) out.decimal(offset);
  wrapper.close(out, start, epoch, offset);

  if (ends === undefined) return;

  // The others are copies of the first, around their own data and with their own offsets.
  const { words } = out;
  const source = viewOf(data);
  for (let index = 1; index < count; index++) {
    const next = out.end;
    out.copy(words, start, dataStart);
    writeOffsetDigits(words, next + digitsAt, offset + index);
    out.copy(source, ends[index - 1]!, ends[index]!);
    out.copy(words, dataEnd, tailEnd);
    out.decimal(offset + index);
    wrapper.close(out, next, epoch, offset + index);
  }
}

export function encodeMessage(
  content: Content,
  stamp: Stamp,
  streamId?: string,
  partial?: Position['partial'],
): Message {
  const { epoch, offset, timestamp } = stamp;
  writeEnvelopes(scratch, content, stamp, BARE);
  scratch.ascii(partial === undefined ? '}' : `,"partial":[${partial[0]},${partial[1]}]}`);
  return {
    topic: content.topic,
    type: content.type,
    epoch,
    offset,
    timestamp,
    partial,
    streamId,
    bytes: scratch.take(),
  };
}

export function messagesOf({ draft, stamp }: Entry): Message[] {
  return unbundle(draft).map((one, index) =>
    encodeMessage(one, { ...stamp, offset: stamp.offset + index }, draft.stream?.id),
  );
}

function textFor({ type, sender, ttl }: Content, timestamp: number): typeof last {
  if (type === last.type && sender === last.sender && ttl === last.ttl && timestamp === last.timestamp)
    return last;
  const head = Buffer.from(`type":${JSON.stringify(type)},"id":"msg_${encodeTime(timestamp, 10)}`);
  const tail = Buffer.from(
    `,"sender":${sender}${ttl === NO_TTL ? '' : `,"ttl":${ttl}`},"timestamp":${timestamp}`,
  );
  return (last = { type, sender, ttl, timestamp, head, tail });
}

/** Every two digits, as one little-endian number. */
const DIGIT_PAIRS = Uint16Array.from(
  { length: 1024 },
  (_, value) => BASE32.charCodeAt(value >> 5) | (BASE32.charCodeAt(value & 31) << 8),
);

/** In two halves of 20 bits, which keeps the arithmetic in 32-bit integers. */
function writeOffsetDigits(words: DataView, at: number, offset: number): void {
  words.setInt32(at, fourDigits(offset < 2 ** 20 ? 0 : Math.floor(offset / 2 ** 20)), true);
  words.setInt32(at + OFFSET_LENGTH / 2, fourDigits(offset), true);
}

function fourDigits(value: number): number {
  return DIGIT_PAIRS[(value >> 10) & 1023]! | (DIGIT_PAIRS[value & 1023]! << 16);
}

const reader = new FieldReader('type', 'data', 'sender', 'ttl');

/** Takes an envelope apart again. `data` is a view of the publisher's own bytes. */
export function contentOf(message: Pick<Message, 'topic' | 'bytes'>): Content {
  const { type, data, sender, ttl } = reader.fields;
  reader.read(message.bytes, ANY_DEPTH);
  return {
    topic: message.topic,
    type: type.text()!,
    data: data.raw(),
    sender: message.bytes.toString('utf8', sender.start, sender.end),
    ttl: ttl.present ? ttl.count() : NO_TTL,
  };
}

/** The entry that would encode to this message. */
export function entryOf(message: Message): Entry {
  const { topic, type, data, sender, ttl } = contentOf(message);
  const stream =
    message.streamId === undefined ? undefined : { id: message.streamId, producer: '', cancelUnwatchedMs: 0 };
  return { draft: draftOf(topic, type, data, sender, { ttl, stream }), stamp: message };
}

/** Builds all of a message, which may take twenty times its size. To read a few fields, see `dataBytesOf`. */
export function envelopeOf({ bytes }: Message): Envelope {
  return JSON.parse(bytes.toString()) as Envelope;
}

// Only our own keys and strings, in which a quote is escaped, come before `data` and after it.
const DATA_MARK = Buffer.from(',"data":');
const SENDER_MARK = Buffer.from(',"sender":');

/** A view of a message's `data`, found without reading it. */
export function dataBytesOf({ bytes }: Pick<Message, 'bytes'>): Buffer {
  let start = bytes.indexOf(DATA_MARK) + DATA_MARK.length;
  let end = bytes.lastIndexOf(SENDER_MARK);
  while (bytes[start]! <= 0x20) start++;
  while (bytes[end - 1]! <= 0x20) end--;
  return bytes.subarray(start, end);
}

/** A message's `sender` as JSON text, found without reading its data. */
export function senderIn({ bytes }: Pick<Message, 'bytes'>): string {
  const start = bytes.lastIndexOf(SENDER_MARK) + SENDER_MARK.length;
  return bytes.toString('utf8', start, bytes.lastIndexOf(CLOSE_OBJECT, bytes.length - 2) + 1);
}

/**
 * Works something out once for all the readers of a message. Only the latest `maxBytes` of messages keep their
 * results, or a replay would hold all of its own, which are in no budget.
 */
export function shared<Result>(
  translate: (message: Message) => Result,
  maxBytes = 1024 * 1024,
): (message: Message) => Result {
  let known = new WeakMap<Message, Result>();
  let sizeBytes = 0;
  return (message) => {
    if (known.has(message)) return known.get(message)!;
    sizeBytes += message.bytes.length;
    if (sizeBytes > maxBytes) [known, sizeBytes] = [new WeakMap(), message.bytes.length];
    const result = translate(message);
    known.set(message, result);
    return result;
  };
}
