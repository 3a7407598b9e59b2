import { ByteWriter } from '../core/bytes/byte-writer.ts';
import { internText } from '../core/bytes/intern.ts';
import { Literal } from '../core/bytes/literal.ts';
import { RingcastError } from '../core/errors.ts';
import type { Stamp } from '../core/message-id.ts';
import type { Draft } from '../core/message.ts';
import { isOpeningType, statusAfter } from '../core/streams/events.ts';
import { fenceFailure, mayOpenUnannounced } from '../core/streams/fence.ts';
import { PIPE_PREFIX } from '../core/streams/producer-key.ts';
import { regenerates } from '../core/streams/stream-data.ts';
import { APPEND_FLAG, FRAME, HEAD_MARK, REFUSALS, RESULT_BYTES, STEP } from './format.ts';

/** What the script publishes, and returns of a log. A transient one has the offset that it followed. */
export interface Frame extends Stamp {
  readonly kind: number;
  /** How many offsets it takes, from `offset` on. */
  readonly count: number;
  readonly tick: number;
  /** A message's head; otherwise the holder that the frame is about. */
  readonly head: string;
  readonly body: Buffer;
}

/** All that is stored of a message but its data. A stream's id is kept here only, and cut from the data. */
type Head = [type: string, sender: string, ttl: number, ...stream: [] | StreamFields];
type StreamFields = [id: string, producer: string, cancelUnwatchedMs: number, isIdCut: boolean];
export type ParsedHead = Pick<Draft, 'type' | 'sender' | 'ttl' | 'stream'> & {
  readonly text: string;
  readonly cutText: Literal | undefined;
};

const MAX_PARSED_HEADS = 4096;
const parsedHeads = new Map<string, ParsedHead>();
const restored = new ByteWriter(64 * 1024);
let lastPlain: (Pick<Draft, 'type' | 'sender' | 'ttl'> & { mark: string; bytes: Buffer }) | undefined;

/** `continues` says that this host knows the draft's stream to be open. */
export function writeAppend(out: ByteWriter, draft: Draft, continues: boolean): void {
  const { topic, stream, idempotencyKey, ends } = draft;
  const opening = stream && !ends ? streamOpening(stream.id) : undefined;
  const cutBytes =
    opening && draft.data.toString('latin1', 0, opening.length) === opening ? opening.length : 0;
  out.reserve(1);
  out.byte(flagsOf(draft, continues));
  writeText(out, topic);
  writeBytes(out, headOf(draft, cutBytes > 0));
  if (ends) writeBundle(out, ends, draft.data);
  else writeBytes(out, cutBytes > 0 ? draft.data.subarray(cutBytes) : draft.data);
  if (idempotencyKey) writeText(out, `${draft.sender} ${idempotencyKey}`);
  if (stream === undefined) return;
  writeText(out, stream.id);
  writeText(out, stream.producer);
  out.reserve(1);
  out.byte(isOpeningType(draft.type) && regenerates(draft.data) ? STEP.regenerating : stepOf(draft.type));
}

function flagsOf(draft: Draft, continues: boolean): number {
  const { type, transient, idempotencyKey, ends, stream } = draft;
  return (
    (transient ? APPEND_FLAG.transient : 0) |
    (idempotencyKey ? APPEND_FLAG.keyed : 0) |
    (ends ? APPEND_FLAG.bundled : 0) |
    (stream ? APPEND_FLAG.streamed : 0) |
    (stream && needsFence(type, stream.producer, continues) ? APPEND_FLAG.needsFence : 0) |
    (stream && mayOpenUnannounced(draft) ? APPEND_FLAG.mayOpen : 0)
  );
}

export function readResult(results: Buffer, index: number, draft: Draft): Stamp | RingcastError {
  const at = index * RESULT_BYTES;
  const cause = REFUSALS[results[at]!];
  if (cause === 'share') return new RingcastError('share_exceeded', 'This user has used its share of Redis');
  if (cause !== undefined) return RingcastError.from(fenceFailure(cause, draft.stream!.id));
  return {
    epoch: internText(results, at + 1, at + 9),
    offset: results.readDoubleLE(at + 9),
    timestamp: results.readDoubleLE(at + 17),
  };
}

export function readFrames(bytes: Buffer): Frame[] {
  const frames: Frame[] = [];
  for (let at = 0; at < bytes.length;) {
    const headEnd = at + 37 + bytes.readUInt32LE(at + 33);
    const end = headEnd + 4 + bytes.readUInt32LE(headEnd);
    const head = internText(bytes, at + 37, headEnd);
    const kind = bytes[at]!;
    const isLogged = kind === FRAME.entry || kind === FRAME.checkpoint;
    const count = isLogged && head[0] === HEAD_MARK.bundle ? bytes.readUInt32LE(headEnd + 4) : 1;
    frames.push({
      count,
      kind,
      epoch: internText(bytes, at + 1, at + 9),
      offset: bytes.readDoubleLE(at + 9) - count + 1,
      timestamp: bytes.readDoubleLE(at + 17),
      tick: bytes.readDoubleLE(at + 25),
      head,
      body: bytes.subarray(headEnd + 4, end),
    });
    at = end;
  }
  return frames;
}

/** The entries that a frame of a log stands for. A checkpoint's messages get back their own timestamps. */
export function entriesIn(frame: Frame): Frame[] {
  if (frame.kind !== FRAME.checkpoint) return [frame];
  const { count, body } = frame;
  const head = HEAD_MARK.asSent + frame.head.slice(1);
  const endOf = (index: number): number => 4 + count * 4 + (index > 0 ? body.readUInt32LE(index * 4) : 0);
  return Array.from({ length: count }, (_, index) => ({
    count: 1,
    kind: FRAME.entry,
    epoch: frame.epoch,
    offset: frame.offset + index,
    timestamp: frame.timestamp - body.readUInt16LE(endOf(count) + index * 2),
    tick: frame.tick,
    head,
    body: body.subarray(endOf(index), endOf(index + 1)),
  }));
}

/** `last` is the head of the topic's message before, which most often is the same. */
export function headIn({ head }: Pick<Frame, 'head'>, last: ParsedHead | undefined): ParsedHead {
  return last?.text === head ? last : (parsedHeads.get(head) ?? parseHead(head));
}

export function draftIn(topic: string, frame: Frame, head: ParsedHead, transient: boolean): Draft {
  const { type, sender, ttl, stream, cutText } = head;
  const { body, count } = frame;
  let data = cutText ? restore(cutText, body) : body;
  let ends: number[] | undefined;
  if (frame.head[0] === HEAD_MARK.bundle) {
    ends = [];
    for (let index = 1; index <= count; index++) ends.push(body.readUInt32LE(index * 4));
    data = body.subarray(4 + count * 4);
  }
  return { topic, type, data, sender, ttl, transient, idempotencyKey: undefined, stream, ends };
}

function restore(cutText: Literal, body: Buffer): Buffer {
  restored.reserve(cutText.length + body.length);
  restored.literal(cutText);
  restored.bytes(body);
  return restored.take();
}

function parseHead(text: string): ParsedHead {
  const [type, sender, ttl, ...fields] = JSON.parse(text.slice(1)) as Head;
  const [id, producer, cancelUnwatchedMs, isIdCut] = fields as StreamFields;
  const parsed = {
    text,
    type: text[0] === HEAD_MARK.reset ? 'stream.reset' : type,
    sender,
    ttl,
    stream: fields.length > 0 ? { id, producer, cancelUnwatchedMs } : undefined,
    cutText: isIdCut ? Literal.of(streamOpening(id)) : undefined,
  };
  if (parsedHeads.size >= MAX_PARSED_HEADS) parsedHeads.clear();
  parsedHeads.set(text, parsed);
  return parsed;
}

export function headOf({ type, sender, ttl, stream, ends }: Draft, isIdCut: boolean): Buffer {
  const mark = ends ? HEAD_MARK.bundle : HEAD_MARK.asSent;
  const encode = (head: Head): Buffer => Buffer.from(mark + JSON.stringify(head));
  if (stream)
    return encode([type, sender, ttl, stream.id, stream.producer, stream.cancelUnwatchedMs, isIdCut]);
  if (
    lastPlain?.type !== type ||
    lastPlain.sender !== sender ||
    lastPlain.ttl !== ttl ||
    lastPlain.mark !== mark
  )
    lastPlain = { mark, type, sender, ttl, bytes: encode([type, sender, ttl]) };
  return lastPlain.bytes;
}

function streamOpening(id: string): string {
  return `{"stream_id":"${id}"`;
}

function stepOf(type: string): number {
  const status = statusAfter(type);
  if (status !== 'streaming') return STEP[status];
  return isOpeningType(type) ? STEP.opening : STEP.content;
}

/** Whether the message must be refused, rather than begin a stream, where Redis knows of none. */
function needsFence(type: string, producer: string, continues: boolean): boolean {
  const step = stepOf(type);
  if (step === STEP.opening || step === STEP.failed) return false;
  return producer.startsWith(PIPE_PREFIX) || (continues && step !== STEP.cancelled);
}

export function writeText(out: ByteWriter, text: string): void {
  out.reserve(4 + text.length * 3);
  const start = (out.end += 4);
  out.utf8(text);
  out.buffer.writeUInt32LE(out.end - start, start - 4);
}

export function writeBundle(out: ByteWriter, ends: readonly number[], data: Buffer): void {
  const sizeBytes = 4 + ends.length * 4 + data.length;
  out.reserve(4 + sizeBytes);
  for (const value of [sizeBytes, ends.length, ...ends]) out.end = out.buffer.writeUInt32LE(value, out.end);
  out.bytes(data);
}

function writeBytes(out: ByteWriter, bytes: Buffer): void {
  out.reserve(4 + bytes.length);
  out.end = out.buffer.writeUInt32LE(bytes.length, out.end);
  out.bytes(bytes);
}
