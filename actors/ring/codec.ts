import { deserialize, serialize } from 'node:v8';
import { ByteReader } from '../../core/bytes/byte-reader.ts';
import type { ByteWriter } from '../../core/bytes/byte-writer.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft } from '../../core/message.ts';
import { isDeltaType } from '../../core/streams/events.ts';
import type { ActorMessage } from '../messages.ts';
import type { Head, SentHeads } from './heads.ts';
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
/** A slot follows. The head is either in it, or follows too and is to be kept there. */
const KNOWN_HEAD = 8;
const NEW_HEAD = 16;
/** Room for a record's tag, numbers and lengths. */
const FIXED_BYTES = 96;

export function encodeRecord(message: ActorMessage, ring: RingWriter, heads: SentHeads): void {
  if (message.kind === 'deliver') {
    const { draft, stamp } = message;
    const out = beginDraft(ring, DELIVER, draft, stamp.epoch, heads);
    out.varint(stamp.offset);
    out.varint(stamp.timestamp);
    writeData(out, draft);
  } else if (message.kind === 'publish') {
    const { draft, replyTo } = message;
    const out = beginDraft(ring, replyTo < 0 ? QUIET_PUBLISH : PUBLISH, draft, '', heads);
    out.varint(Math.abs(replyTo));
    writeData(out, draft);
  } else if (message.kind === 'receipt') {
    const out = ring.begin(FIXED_BYTES);
    out.byte(RECEIPT);
    out.varint(message.replyTo);
    out.text(message.stamp.epoch);
    out.varint(message.stamp.offset);
    out.varint(message.stamp.timestamp);
  } else {
    const bytes = serialize(message);
    const out = ring.begin(1 + bytes.length);
    out.byte(SERIALIZED);
    out.bytes(bytes);
  }
  ring.commit();
}

/** `heads` is the reader's side of the ring's `SentHeads`. */
export function decodeRecord(bytes: Buffer, start: number, end: number, heads: Head[]): ActorMessage {
  const input = new ByteReader(bytes, start + 1);
  const tag = bytes[start];
  if (tag === SERIALIZED) return deserialize(bytes.subarray(start + 1, end)) as ActorMessage;
  if (tag === RECEIPT)
    return { kind: 'receipt', replyTo: input.varint(), stamp: readStamp(input, input.text()) };

  const flags = input.byte();
  const key = flags & KEYED ? input.text() : undefined;
  const head = flags & KNOWN_HEAD ? heads[input.varint()]! : readHead(input, flags, heads);
  if (tag === DELIVER) {
    const stamp = readStamp(input, head.epoch);
    return { kind: 'deliver', draft: readDraft(input, end, head, flags, key), stamp };
  }
  const replyTo = tag === PUBLISH ? input.varint() : -input.varint();
  return { kind: 'publish', topic: head.topic, draft: readDraft(input, end, head, flags, key), replyTo };
}

/** Begins a record, and writes it as far as the end of its head. */
function beginDraft(
  ring: RingWriter,
  tag: number,
  draft: Draft,
  epoch: string,
  heads: SentHeads,
): ByteWriter {
  const { topic, type, sender, data, idempotencyKey: key, stream, ends } = draft;
  const recurs = stream !== undefined && isDeltaType(type);
  const slot = recurs ? heads.find(draft, stream, epoch) : -1;
  const headLength =
    slot >= 0
      ? 0
      : topic.length + type.length + sender.length + (stream ? stream.id.length + stream.producer.length : 0);
  const out = ring.begin(
    FIXED_BYTES + (headLength + (key?.length ?? 0)) * 3 + (ends?.length ?? 0) * 4 + data.length,
  );
  const flags = (draft.transient ? TRANSIENT : 0) | (key === undefined ? 0 : KEYED) | (stream ? STREAMED : 0);
  out.byte(tag);
  out.byte(flags | (slot >= 0 ? KNOWN_HEAD : recurs ? NEW_HEAD : 0));
  if (key !== undefined) out.text(key);
  if (recurs) out.varint(slot >= 0 ? slot : heads.add(draft, stream, epoch));
  if (slot < 0) writeHead(out, draft, epoch);
  return out;
}

function writeHead(out: ByteWriter, { ttl, topic, type, sender, stream }: Draft, epoch: string): void {
  out.varint(ttl + 1);
  out.text(topic);
  out.text(type);
  out.text(sender);
  out.text(epoch);
  if (stream === undefined) return;
  out.text(stream.id);
  out.text(stream.producer);
  out.varint(stream.cancelUnwatchedMs);
}

function readHead(input: ByteReader, flags: number, heads: Head[]): Head {
  const slot = flags & NEW_HEAD ? input.varint() : -1;
  const head = {
    ttl: input.varint() - 1,
    topic: input.text(),
    type: input.text(),
    sender: input.text(),
    epoch: input.text(),
    stream:
      flags & STREAMED
        ? { id: input.text(), producer: input.text(), cancelUnwatchedMs: input.varint() }
        : undefined,
  };
  if (slot === 0) heads.length = 0;
  if (slot >= 0) heads[slot] = head;
  return head;
}

function writeData(out: ByteWriter, { ends, data }: Draft): void {
  out.ends(ends);
  out.bytes(data);
}

function readDraft(
  input: ByteReader,
  end: number,
  head: Head,
  flags: number,
  idempotencyKey: string | undefined,
): Draft {
  const { topic, type, sender, ttl, stream } = head;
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

function readStamp(input: ByteReader, epoch: string): Stamp {
  return { epoch, offset: input.varint(), timestamp: input.varint() };
}
