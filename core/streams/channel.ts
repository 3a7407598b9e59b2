import { spells } from '../bytes/intern.ts';
import type { Content } from '../envelope.ts';

/** Where a delta's `data` lies in its bytes, and the two values that change from one delta to the next. */
export interface DeltaBounds {
  start: number;
  end: number;
  textStart: number;
  textEnd: number;
  /** Both `end` for a delta with no `index`. */
  indexStart: number;
  indexEnd: number;
}

/** What deltas must share to be merged: all but their text and their index, byte for byte. */
export class Channel {
  readonly type: string;
  readonly sender: string;
  readonly ttl: number;
  readonly #textIsFirst: boolean;
  /** `data` before, between and after the two values. Latin-1 strings hold the bytes in least space. */
  readonly #parts: readonly [string, string, string];

  constructor({ type, sender, ttl, data }: Content, bounds: DeltaBounds) {
    const [start, a, b, c, d, end] = edgesOf(bounds);
    this.type = type;
    this.sender = sender;
    this.ttl = ttl;
    this.#textIsFirst = bounds.textStart < bounds.indexStart;
    this.#parts = [
      data.toString('latin1', start, a),
      data.toString('latin1', b, c),
      data.toString('latin1', d, end),
    ];
  }

  get sizeBytes(): number {
    return this.#parts.reduce((total, part) => total + part.length, 0);
  }

  carries({ type, sender, ttl, data }: Content, bounds: DeltaBounds): boolean {
    if (type !== this.type || sender !== this.sender || ttl !== this.ttl) return false;
    const [start, a, b, c, d, end] = edgesOf(bounds);
    const parts = this.#parts;
    return spells(parts[0], data, start, a) && spells(parts[1], data, b, c) && spells(parts[2], data, d, end);
  }

  /** The `data` of a delta on this channel. `index` is -1 for none. */
  dataFor(text: Buffer, index: number): Buffer {
    const [before, between, after] = this.#parts;
    const digits = index < 0 ? '' : String(index);
    const [head, tail] = this.#textIsFirst
      ? [before, between + digits + after]
      : [before + digits + between, after];
    return Buffer.concat([Buffer.from(head, 'latin1'), text, Buffer.from(tail, 'latin1')]);
  }
}

function edgesOf(bounds: DeltaBounds): [number, number, number, number, number, number] {
  const { start, end, textStart, textEnd, indexStart, indexEnd } = bounds;
  return textStart < indexStart
    ? [start, textStart, textEnd, indexStart, indexEnd, end]
    : [start, indexStart, indexEnd, textStart, textEnd, end];
}
