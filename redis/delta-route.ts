import type { ByteWriter } from '../core/bytes/byte-writer.ts';
import { Literal } from '../core/bytes/literal.ts';
import { viewOf } from '../core/bytes/words.ts';
import type { Draft, StreamTag } from '../core/message.ts';
import { isDeltaType } from '../core/streams/events.ts';
import { flagsOf, headOf, streamOpening, writeBundle } from './codec.ts';

const MSGPACK_STRING_16 = 0xda;

/** One producer's deltas of one type, as script/deltas.lua takes them. What they share is encoded once. */
export class DeltaRoute {
  readonly #ticket = Math.random();
  readonly #type: string;
  readonly #sender: string;
  readonly #ttl: number;
  readonly #stream: StreamTag;
  readonly #headKey: Literal;
  readonly #bodyKey: Literal;
  readonly #opening: Literal;
  /** For a delta whose stream id is cut from its data, one whose is not, and a bundle. */
  readonly #heads: { cut?: Literal; whole?: Literal; bundle?: Literal } = {};

  /** The route of a draft, which may be that of the one before. Only a delta that asks for nothing else has one. */
  static of(base: string, draft: Draft, last: DeltaRoute | undefined): DeltaRoute | undefined {
    const { stream, type } = draft;
    if (stream === undefined || draft.transient || draft.idempotencyKey !== undefined) return undefined;
    if (last !== undefined && last.#carries(draft, stream)) return last;
    return isDeltaType(type) ? new DeltaRoute(base, draft, stream) : undefined;
  }

  private constructor(base: string, { topic, type, sender, ttl }: Draft, stream: StreamTag) {
    this.#type = type;
    this.#sender = sender;
    this.#ttl = ttl;
    this.#stream = stream;
    this.#headKey = Literal.of(`${base}t:${topic}`);
    this.#bodyKey = Literal.of(`${base}s:${topic}:${stream.id}`);
    this.#opening = Literal.of(streamOpening(stream.id));
  }

  /** `continues` says that this host knows the stream to be open. */
  write(keys: ByteWriter, out: ByteWriter, draft: Draft, continues: boolean): void {
    const { data, ends } = draft;
    const cutBytes = ends ? 0 : Math.max(0, this.#opening.skip(viewOf(data), 0, data.length));
    const head = (this.#heads[ends ? 'bundle' : cutBytes > 0 ? 'cut' : 'whole'] ??= Literal.of(
      String(headOf(draft, cutBytes > 0)),
    ));
    keys.reserve(3 + this.#headKey.length);
    keys.byte(MSGPACK_STRING_16);
    keys.end = keys.buffer.writeUInt16BE(this.#headKey.length, keys.end);
    keys.literal(this.#headKey);

    out.reserve(21 + this.#bodyKey.length + head.length + data.length);
    out.byte(flagsOf(draft, continues));
    out.words.setFloat64(out.end, this.#ticket, true);
    out.end += 8;
    writeLiteral(out, this.#bodyKey);
    writeLiteral(out, head);
    if (ends) return writeBundle(out, ends, data);
    writeLength(out, data.length - cutBytes);
    out.range(data, cutBytes, data.length);
  }

  #carries({ type, sender, ttl }: Draft, { id, producer }: StreamTag): boolean {
    const stream = this.#stream;
    return (
      type === this.#type &&
      id === stream.id &&
      producer === stream.producer &&
      sender === this.#sender &&
      ttl === this.#ttl
    );
  }
}

function writeLength(out: ByteWriter, length: number): void {
  out.words.setUint32(out.end, length, true);
  out.end += 4;
}

function writeLiteral(out: ByteWriter, literal: Literal): void {
  writeLength(out, literal.length);
  out.literal(literal);
}
