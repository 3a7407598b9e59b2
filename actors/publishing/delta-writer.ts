import { ByteWriter, EMPTY, putRange } from '../../core/bytes/byte-writer.ts';
import { Literal } from '../../core/bytes/literal.ts';
import { MAX_BUNDLE_BYTES } from './bundle.ts';

export type DeltaType = 'token' | 'reasoning';

const ID_KEY = Literal.of('{"stream_id":"');
const CONTENT_KEY = Literal.of('","content":"');
const INDEX_KEY = Literal.of('","index":');
/** Room for those keys, the index and the closing brace. */
const FIXED_BYTES = 64;
const [MIN_PIECE_BYTES, MAX_PIECE_BYTES] = [256, 8192];
const scratch = new ByteWriter(64 * 1024);
/** The delta at hand as a JSON string. Saves a buffer for each. */
const quoted = new ByteWriter(32 * 1024);

/** Numbers one attempt's deltas and writes their `data`. Text comes and is kept as the inside of a JSON string. */
export class DeltaWriter {
  readonly #streamId: string;
  /** The tokens so far, in pieces: one buffer that grew would leave several times its size as garbage. */
  #pieces: Buffer[] = [];
  #piece: Buffer = EMPTY;
  #pieceEnd = 0;
  /** The latest part that a delta named, and how such a delta's `data` ends. */
  #part: { id: string; ending: Literal } | undefined;
  #tokens = 0;
  #reasonings = 0;

  constructor(streamId: string) {
    this.#streamId = streamId;
  }

  /** The tokens so far, for `message.complete`. */
  get text(): Buffer {
    return Buffer.concat([...this.#pieces, this.#piece.subarray(0, this.#pieceEnd)]);
  }

  get textBytes(): number {
    return this.#pieces.reduce((sum, piece) => sum + piece.length, this.#pieceEnd);
  }

  /** Forgets the text that came since `textBytes` had this value. */
  cutText(textBytes: number): void {
    let excessBytes = this.textBytes - textBytes;
    while (excessBytes > this.#pieceEnd) {
      excessBytes -= this.#pieceEnd;
      this.#piece = this.#pieces.pop()!;
      this.#pieceEnd = this.#piece.length;
    }
    this.#pieceEnd -= excessBytes;
  }

  reset(): void {
    this.#pieces = [];
    this.#pieceEnd = this.#tokens = this.#reasonings = 0;
  }

  one(type: DeltaType, content: string, partId?: string): Buffer {
    const json = JSON.stringify(content);
    quoted.end = 0;
    quoted.reserve(json.length * 3);
    quoted.utf8(json);
    this.#write(type, quoted.buffer, 1, quoted.end - 1);
    if (partId !== undefined) {
      if (partId !== this.#part?.id)
        this.#part = { id: partId, ending: Literal.of(`,"part_id":${JSON.stringify(partId)}}`) };
      const { ending } = this.#part;
      scratch.end--;
      scratch.reserve(ending.length);
      scratch.literal(ending);
    }
    return scratch.take();
  }

  /** A token whose text is the inside of a valid JSON string. */
  escaped(bytes: Buffer, start: number, end: number): Buffer {
    this.#write('token', bytes, start, end);
    return scratch.take();
  }

  numberAfter(type: string, index: number): void {
    if (type === 'token') this.#tokens = index + 1;
    else if (type === 'reasoning') this.#reasonings = index + 1;
  }

  /** A bundle of tokens from the `first` on, as many as it takes. `bounds` has a start and an end for each. */
  bundle(bytes: Buffer, bounds: readonly number[], first: number): { data: Buffer; ends: number[] } {
    const ends: number[] = [];
    for (let at = first * 2; at < bounds.length && scratch.length < MAX_BUNDLE_BYTES / 2; at += 2) {
      this.#write('token', bytes, bounds[at]!, bounds[at + 1]!);
      ends.push(scratch.length);
    }
    return { data: scratch.take(), ends };
  }

  #write(type: DeltaType, bytes: Buffer, start: number, end: number): void {
    scratch.reserve(this.#streamId.length + end - start + FIXED_BYTES);
    scratch.literal(ID_KEY);
    scratch.ascii(this.#streamId);
    scratch.literal(CONTENT_KEY);
    scratch.range(bytes, start, end);
    scratch.literal(INDEX_KEY);
    scratch.decimal(type === 'token' ? this.#tokens++ : this.#reasonings++);
    scratch.byte(0x7d);
    if (type === 'token') this.#keep(bytes, start, end);
  }

  #keep(bytes: Buffer, start: number, end: number): void {
    const { length } = this.#piece;
    if (this.#pieceEnd + end - start > length) {
      if (this.#pieceEnd > 0) this.#pieces.push(this.#piece.subarray(0, this.#pieceEnd));
      const sizeBytes = Math.max(MIN_PIECE_BYTES, Math.min(MAX_PIECE_BYTES, length * 2), end - start);
      this.#piece = Buffer.allocUnsafeSlow(sizeBytes);
      this.#pieceEnd = 0;
    }
    this.#pieceEnd = putRange(this.#piece, this.#pieceEnd, bytes, start, end);
  }
}
