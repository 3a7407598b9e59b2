import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import type { StreamDecoder } from '../../formats/decoder.ts';
import { type EventSink, FastPath } from '../../formats/fast-path.ts';
import type { ChunkTemplate } from '../../formats/format.ts';

/** Each addition moves the text that is there, so it must stay short. */
const MAX_TEXT_BYTES = 1024;
const arena = new ByteWriter(16 * 1024);

/**
 * The part of a stream's body that waits for its turn. Plain tokens are cut out at once, while their bytes are in
 * the processor's cache: they are a thirtieth of those, and reads that waited would outlive young collections.
 * The text of all streams shares a slab, so waiting allocates nothing.
 */
export class WaitingBody {
  /** The fast path's, which a plain token so never has to visit. */
  #template: ChunkTemplate | undefined;
  #slab: Buffer | undefined;
  #start = 0;
  #end = 0;
  /** What follows the text, undecoded. One record is the usual case, and is not copied. */
  #rest: Buffer | ByteWriter | undefined;
  readonly #fastPath: FastPath;

  constructor(decoder: StreamDecoder) {
    this.#fastPath = new FastPath(decoder);
  }

  get decoder(): StreamDecoder {
    return this.#fastPath.decoder;
  }

  get needsDecoder(): boolean {
    return this.#rest !== undefined;
  }

  add(bytes: Buffer, start: number, end: number): void {
    if (this.#rest === undefined) {
      const rest = this.#takeTokens(bytes, start, end);
      if (rest < end) this.#rest = bytes.subarray(rest, end);
      return;
    }
    const writer = this.#rest instanceof ByteWriter ? this.#rest : ByteWriter.over(this.#rest);
    writer.reserve(end - start);
    writer.range(bytes, start, end);
    this.#rest = writer;
  }

  moveTo(sink: EventSink): void {
    const slab = this.#slab;
    const rest = this.#rest;
    const bounds = [this.#start, this.#end];
    this.#slab = this.#rest = undefined;
    this.#start = this.#end = 0;
    if (slab !== undefined) sink.writeTokens(slab, bounds);
    if (rest === undefined) return;
    this.#fastPath.push(rest instanceof ByteWriter ? rest.view() : rest, sink);
    this.#template = this.#fastPath.template;
  }

  /** Returns where the rest begins. */
  #takeTokens(bytes: Buffer, start: number, end: number): number {
    let sizeBytes = this.#end - this.#start;
    if (this.#template === undefined || sizeBytes >= MAX_TEXT_BYTES) return start;
    const bounds: number[] = [];
    const rest = this.#template.match(bytes, start, bounds, end);
    if (bounds.length === 0) return rest;
    for (let at = 0; at < bounds.length; at += 2) sizeBytes += bounds[at + 1]! - bounds[at]!;
    arena.reserve(sizeBytes);
    if (this.#slab !== undefined) arena.range(this.#slab, this.#start, this.#end);
    for (let at = 0; at < bounds.length; at += 2) arena.range(bytes, bounds[at]!, bounds[at + 1]!);
    this.#slab = arena.buffer;
    this.#start = arena.start;
    this.#end = arena.start = arena.end;
    return rest;
  }
}
