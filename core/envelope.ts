import { encodeTime } from 'ulid';
import { ByteWriter } from './bytes/byte-writer.ts';
import { ANY_DEPTH, FieldReader } from './json/field-reader.ts';
import { BASE32, OFFSET_LENGTH, type Stamp } from './message-id.ts';
import { type Draft, type Message, NO_TTL, type Position } from './message.ts';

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

/** Room for the keys, the id and the numbers. */
const FIXED_BYTES = 256;
const out = new ByteWriter(64 * 1024);

// Messages in a row mostly share their type and their millisecond, so the text for both is kept.
let lastType = '';
let lastTimestamp = -1;
let head = '';
let timestampMember = '';

/**
 * Encodes a message. `type` comes first, so that a transport can rename it without looking further.
 * A stamp with offset 0 makes a transient message, and its epoch only serves to make the id unique.
 */
export function encodeMessage(
  content: Content,
  stamp: Stamp,
  streamId?: string,
  partial?: Position['partial'],
): Message {
  const { topic, type, data, sender, ttl } = content;
  const { epoch, offset, timestamp } = stamp;
  if (type !== lastType || timestamp !== lastTimestamp) {
    lastType = type;
    lastTimestamp = timestamp;
    head = `{"type":${JSON.stringify(type)},"id":"msg_${encodeTime(timestamp, 10)}`;
    timestampMember = `,"timestamp":${timestamp}`;
  }
  out.reserve(FIXED_BYTES + (head.length + sender.length) * 3 + topic.length + data.length);
  out.utf8(head);
  out.ascii(epoch);
  writeOffsetDigits(offset);
  out.ascii('","topic":"');
  out.ascii(topic);
  out.ascii('","data":');
  out.bytes(data);
  out.ascii(',"sender":');
  out.utf8(sender);
  if (ttl !== NO_TTL) out.ascii(`,"ttl":${ttl}`);
  out.ascii(timestampMember);
  if (offset > 0) {
    out.ascii(',"epoch":"');
    out.ascii(epoch);
    out.ascii('","offset":');
    out.ascii(String(offset));
  }
  if (partial !== undefined) out.ascii(`,"partial":[${partial[0]},${partial[1]}]`);
  out.ascii('}');
  return { topic, type, epoch, offset, timestamp, partial, streamId, bytes: out.take() };
}

function writeOffsetDigits(offset: number): void {
  for (let place = OFFSET_LENGTH - 1; place >= 0; place--) {
    out.buffer[out.end + place] = BASE32.charCodeAt(offset & 31);
    offset = Math.floor(offset / 32);
  }
  out.end += OFFSET_LENGTH;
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

const parsed = new WeakMap<Message, Envelope>();

/** The envelope as a value, parsed once however many subscribers ask. Do not change it. */
export function envelopeOf(message: Message): Envelope {
  let envelope = parsed.get(message);
  if (envelope === undefined)
    parsed.set(message, (envelope = JSON.parse(message.bytes.toString()) as Envelope));
  return envelope;
}
