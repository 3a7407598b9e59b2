import { deserialize, serialize } from 'node:v8';
import { ByteReader } from '../../core/bytes/byte-reader.ts';
import type { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { internText } from '../../core/bytes/intern.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft, Message } from '../../core/message.ts';
import type { ActorMessage } from '../messages.ts';
import type { RingWriter } from './ring-writer.ts';

/*
 * A record's first byte says what it is. The three that are sent per message are laid out by hand:
 * numbers as varints, text as a u16 length and UTF-8, and the payload as the rest of the record.
 * All others are rare, and V8's serializer writes them.
 */
const PUBLISH = 1;
const DELIVER = 2;
const RECEIPT = 3;
const SERIALIZED = 4;

const TRANSIENT = 1;
const KEYED = 2;
const STREAMED = 4;
const QUIET = 8;
/** Room for a record's tag, numbers and lengths. */
const FIXED_BYTES = 96;

export function encodeRecord(message: ActorMessage, ring: RingWriter): void {
  if (message.kind === 'deliver') {
    encodeDelivery(message.message, ring);
  } else if (message.kind === 'publish') {
    encodePublish(message.draft, message.replyTo, ring);
  } else if (message.kind === 'receipt') {
    const out = ring.begin(FIXED_BYTES);
    out.byte(RECEIPT);
    out.varint(message.replyTo);
    writeStamp(out, message.stamp);
  } else {
    const bytes = serialize(message);
    const out = ring.begin(1 + bytes.length);
    out.byte(SERIALIZED);
    out.bytes(bytes);
  }
  ring.commit();
}

export function decodeRecord(bytes: Buffer, start: number, end: number): ActorMessage {
  const input = new ByteReader(bytes, start + 1);
  switch (bytes[start]) {
    case DELIVER:
      return decodeDelivery(input, end);
    case PUBLISH:
      return decodePublish(input, end);
    case RECEIPT:
      return { kind: 'receipt', replyTo: input.varint(), stamp: readStamp(input) };
    default:
      return deserialize(bytes.subarray(start + 1, end)) as ActorMessage;
  }
}

function encodeDelivery(message: Message, ring: RingWriter): void {
  const { topic, type, streamId = '', bytes } = message;
  const out = ring.begin(FIXED_BYTES + (topic.length + type.length + streamId.length) * 3 + bytes.length);
  out.byte(DELIVER);
  writeStamp(out, message);
  writeText(out, topic);
  writeText(out, type);
  writeText(out, streamId);
  out.bytes(bytes);
}

function decodeDelivery(input: ByteReader, end: number): ActorMessage {
  const { epoch, offset, timestamp } = readStamp(input);
  const topic = readText(input);
  const type = readText(input);
  const streamId = readText(input) || undefined;
  const bytes = input.buffer.subarray(input.index, end);
  return {
    kind: 'deliver',
    message: { topic, type, epoch, offset, timestamp, partial: undefined, streamId, bytes },
  };
}

function encodePublish(draft: Draft, replyTo: number, ring: RingWriter): void {
  const { topic, type, sender, data, idempotencyKey: key, stream } = draft;
  const optionalLength = (key?.length ?? 0) + (stream ? stream.id.length + stream.producer.length : 0);
  const out = ring.begin(
    FIXED_BYTES + (topic.length + type.length + sender.length + optionalLength) * 3 + data.length,
  );
  out.byte(PUBLISH);
  out.byte(
    (draft.transient ? TRANSIENT : 0) |
      (key === undefined ? 0 : KEYED) |
      (stream ? STREAMED : 0) |
      (replyTo < 0 ? QUIET : 0),
  );
  out.varint(Math.abs(replyTo));
  out.varint(draft.ttl + 1);
  writeText(out, topic);
  writeText(out, type);
  writeText(out, sender);
  if (key !== undefined) writeText(out, key);
  if (stream) {
    writeText(out, stream.id);
    writeText(out, stream.producer);
    out.varint(stream.cancelUnwatchedMs);
  }
  out.bytes(data);
}

function decodePublish(input: ByteReader, end: number): ActorMessage {
  const flags = input.byte();
  const replyTo = flags & QUIET ? -input.varint() : input.varint();
  const ttl = input.varint() - 1;
  const topic = readText(input);
  const type = readText(input);
  const sender = readText(input);
  const idempotencyKey = flags & KEYED ? readText(input) : undefined;
  const stream =
    flags & STREAMED
      ? { id: readText(input), producer: readText(input), cancelUnwatchedMs: input.varint() }
      : undefined;
  const data = input.buffer.subarray(input.index, end);
  const draft = {
    topic,
    type,
    data,
    sender,
    ttl,
    transient: (flags & TRANSIENT) !== 0,
    idempotencyKey,
    stream,
  };
  return { kind: 'publish', topic, draft, replyTo };
}

function writeStamp(out: ByteWriter, stamp: Stamp): void {
  writeText(out, stamp.epoch);
  out.varint(stamp.offset);
  out.varint(stamp.timestamp);
}

function readStamp(input: ByteReader): Stamp {
  return { epoch: readText(input), offset: input.varint(), timestamp: input.varint() };
}

function writeText(out: ByteWriter, text: string): void {
  const start = (out.end += 2);
  out.utf8(text);
  out.buffer.writeUInt16LE(out.end - start, start - 2);
}

function readText(input: ByteReader): string {
  const length = input.byte() | (input.byte() << 8);
  return internText(input.buffer, input.index, (input.index += length));
}
