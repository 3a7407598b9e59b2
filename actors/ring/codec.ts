import { deserialize, serialize } from 'node:v8';
import { ByteReader } from '../../core/bytes/byte-reader.ts';
import type { ByteWriter } from '../../core/bytes/byte-writer.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft } from '../../core/message.ts';
import type { ActorMessage } from '../messages.ts';
import type { RingWriter } from './ring-writer.ts';

/*
 * A record's first byte says what it is. Those that are sent per message are laid out by hand:
 * numbers as varints, text as a u16 length and UTF-8, and the payload as the rest of the record.
 * All others are rare, and V8's serializer writes them.
 */
const PUBLISH = 1;
const DELIVER = 2;
const RECEIPT = 3;
const QUIET_PUBLISH = 4;
const SERIALIZED = 5;

const TRANSIENT = 1;
const KEYED = 2;
const STREAMED = 4;
/** Room for a record's tag, numbers and lengths. */
const FIXED_BYTES = 96;

export function encodeRecord(message: ActorMessage, ring: RingWriter): void {
  if (message.kind === 'deliver') {
    const out = ring.begin(sizeOf(message.draft));
    out.byte(DELIVER);
    writeStamp(out, message.stamp);
    writeDraft(out, message.draft);
  } else if (message.kind === 'publish') {
    const out = ring.begin(sizeOf(message.draft));
    out.byte(message.replyTo < 0 ? QUIET_PUBLISH : PUBLISH);
    out.varint(Math.abs(message.replyTo));
    writeDraft(out, message.draft);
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
    case DELIVER: {
      const stamp = readStamp(input);
      return { kind: 'deliver', draft: readDraft(input, end), stamp };
    }
    case PUBLISH:
    case QUIET_PUBLISH: {
      const replyTo = bytes[start] === PUBLISH ? input.varint() : -input.varint();
      const draft = readDraft(input, end);
      return { kind: 'publish', topic: draft.topic, draft, replyTo };
    }
    case RECEIPT:
      return { kind: 'receipt', replyTo: input.varint(), stamp: readStamp(input) };
    default:
      return deserialize(bytes.subarray(start + 1, end)) as ActorMessage;
  }
}

function sizeOf({ topic, type, sender, data, idempotencyKey: key, stream, ends }: Draft): number {
  const optionalLength = (key?.length ?? 0) + (stream ? stream.id.length + stream.producer.length : 0);
  return (
    FIXED_BYTES +
    (topic.length + type.length + sender.length + optionalLength) * 3 +
    (ends?.length ?? 0) * 4 +
    data.length
  );
}

function writeDraft(out: ByteWriter, draft: Draft): void {
  const { idempotencyKey: key, stream } = draft;
  out.byte((draft.transient ? TRANSIENT : 0) | (key === undefined ? 0 : KEYED) | (stream ? STREAMED : 0));
  out.varint(draft.ttl + 1);
  out.text(draft.topic);
  out.text(draft.type);
  out.text(draft.sender);
  if (key !== undefined) out.text(key);
  if (stream) {
    out.text(stream.id);
    out.text(stream.producer);
    out.varint(stream.cancelUnwatchedMs);
  }
  out.ends(draft.ends);
  out.bytes(draft.data);
}

function readDraft(input: ByteReader, end: number): Draft {
  const flags = input.byte();
  const ttl = input.varint() - 1;
  const topic = input.text();
  const type = input.text();
  const sender = input.text();
  const idempotencyKey = flags & KEYED ? input.text() : undefined;
  const stream =
    flags & STREAMED
      ? { id: input.text(), producer: input.text(), cancelUnwatchedMs: input.varint() }
      : undefined;
  const ends = input.ends();
  const data = input.buffer.subarray(input.index, end);
  return {
    topic,
    type,
    data,
    sender,
    ttl,
    transient: (flags & TRANSIENT) !== 0,
    idempotencyKey,
    stream,
    ends,
  };
}

function writeStamp(out: ByteWriter, stamp: Stamp): void {
  out.text(stamp.epoch);
  out.varint(stamp.offset);
  out.varint(stamp.timestamp);
}

function readStamp(input: ByteReader): Stamp {
  return { epoch: input.text(), offset: input.varint(), timestamp: input.varint() };
}
