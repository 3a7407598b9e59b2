/**
 * Every message carries a stamp: a backtick, then its number as eight letters from @ to O, four bits each.
 * The number gives its topic, its place in that topic and the time it was due, so a reader needs nothing
 * else from any server's envelope.
 */
export const MARK = 0x60;
const LETTERS = 8;
const LETTER_BASE = 0x40;
/** Less than two envelopes, so that a stride cannot step over a repeated message. */
const MAX_STRIDE_BYTES = 390;
export const BLANK_STAMP = '`' + '@'.repeat(LETTERS);

/** The bytes that publish one message, with a blank stamp at `stampIndex`. */
export interface Template {
  bytes: Buffer;
  stampIndex: number;
}

/** Fills in a blank stamp. XOR turns @ into any of the letters, and works through a WebSocket mask. */
export function writeStamp(bytes: Buffer, stampIndex: number, number: number): void {
  for (let index = stampIndex + LETTERS; number > 0; index--, number >>= 4) bytes[index]! ^= number & 0xf;
}

/** The value of the four letters at an index, or -1 if they are something else. */
function readHalf(bytes: Buffer, index: number): number {
  const a = bytes[index]! ^ LETTER_BASE;
  const b = bytes[index + 1]! ^ LETTER_BASE;
  const c = bytes[index + 2]! ^ LETTER_BASE;
  const d = bytes[index + 3]! ^ LETTER_BASE;
  return (a | b | c | d) > 0xf ? -1 : (a << 12) | (b << 8) | (c << 4) | d;
}

export interface StampReader {
  stamp(number: number): void;
}

/** Finds the stamps in one connection's payload bytes, wherever reads and frames cut them. */
export class StampScanner {
  private readonly reader: StampReader;
  private readEnd = 0;
  /** The index of the next mark, and its stamp's number: negative if that is cut short or no stamp. */
  private mark = -1;
  private number = -1;
  /** How far the last mark and number were from those before. */
  private markStride = 0;
  private numberStride = 0;
  private cutLettersLeft = 0;
  private cutNumber = 0;

  constructor(reader: StampReader) {
    this.reader = reader;
  }

  /** Call with each new read, before scanning its ranges in order. */
  rewind(readEnd: number): void {
    this.readEnd = readEnd;
    this.mark = -1;
  }

  /** Reports the stamps in a range, and says whether it held any. */
  scan(bytes: Buffer, start: number, end: number): boolean {
    let found = this.cutLettersLeft > 0;
    let index = found ? this.readCut(bytes, start, end) : start;
    for (;;) {
      if (this.mark < index) this.advance(bytes, index);
      if (this.mark >= end) return found;
      found = true;
      index = this.mark + 1;
      if (index + LETTERS > end) {
        this.cutLettersLeft = LETTERS;
        this.cutNumber = 0;
        index = this.readCut(bytes, index, end);
      } else if (this.number >= 0) {
        this.reader.stamp(this.number);
      }
    }
  }

  /** Envelopes mostly have one size, so the next number is first sought one stride on, sparing a search. */
  private advance(bytes: Buffer, from: number): void {
    const guess = this.mark + this.markStride;
    const number = this.number + this.numberStride;
    if (this.mark >= 0 && guess >= from && number >= 0 && this.numberAt(bytes, guess) === number) {
      this.mark = guess;
      this.number = number;
    } else {
      this.search(bytes, from);
    }
  }

  private search(bytes: Buffer, from: number): void {
    const found = bytes.indexOf(MARK, from);
    const mark = found < 0 ? this.readEnd : found;
    const number = this.numberAt(bytes, mark);
    if (this.mark >= 0 && this.number >= 0 && number > this.number && mark - this.mark <= MAX_STRIDE_BYTES) {
      this.markStride = mark - this.mark;
      this.numberStride = number - this.number;
    }
    this.mark = mark;
    this.number = number;
  }

  private numberAt(bytes: Buffer, mark: number): number {
    if (mark + LETTERS >= this.readEnd || bytes[mark] !== MARK) return -1;
    return (readHalf(bytes, mark + 1) << 16) | readHalf(bytes, mark + 5);
  }

  /** Reads on through a stamp that spans two ranges, and returns the index at which it stopped. */
  private readCut(bytes: Buffer, index: number, end: number): number {
    for (; index < end && this.cutLettersLeft > 0; index++) {
      const value = bytes[index]! ^ LETTER_BASE;
      if (value > 0xf) {
        this.cutLettersLeft = 0;
        break;
      }
      this.cutNumber = (this.cutNumber << 4) | value;
      if (--this.cutLettersLeft === 0) this.reader.stamp(this.cutNumber);
    }
    return index;
  }
}
