/**
 * Every message carries a stamp: a backtick and its number in nine digits. The number gives its topic, its
 * place in that topic and the time it was due, so a reader needs nothing else from any server's envelope.
 */
export const MARK = 0x60;
const DIGITS = 9;
const ZERO = 0x30;
export const BLANK_STAMP = '`' + '0'.repeat(DIGITS);

/** The bytes that publish one message, with a blank stamp at `stampIndex`. */
export interface Template {
  bytes: Buffer;
  stampIndex: number;
}

/** Fills in a blank stamp. XOR turns '0' into any digit, and works through a WebSocket mask. */
export function writeStamp(bytes: Buffer, stampIndex: number, number: number): void {
  for (let index = stampIndex + DIGITS; number > 0; index--) {
    const tens = (number / 10) | 0;
    bytes[index]! ^= number - tens * 10;
    number = tens;
  }
}

export interface StampReader {
  stamp(number: number): void;
}

/** Finds the stamps in one connection's payload bytes, wherever reads and frames cut them. */
export class StampScanner {
  private readonly reader: StampReader;
  private nextMark = -1;
  private digitsLeft = 0;
  private number = 0;

  constructor(reader: StampReader) {
    this.reader = reader;
  }

  /** Call when the bytes change. Between calls, one search serves both a frame and the next. */
  rewind(): void {
    this.nextMark = -1;
  }

  /** Reports the stamps in a range, and says whether it held any. */
  scan(bytes: Buffer, start: number, end: number): boolean {
    let found = this.digitsLeft > 0;
    let index = found ? this.readDigits(bytes, start, end) : start;
    for (;;) {
      if (this.nextMark < index) {
        const mark = bytes.indexOf(MARK, index);
        this.nextMark = mark < 0 ? bytes.length : mark;
      }
      if (this.nextMark >= end) return found;
      found = true;
      this.digitsLeft = DIGITS;
      this.number = 0;
      index = this.readDigits(bytes, this.nextMark + 1, end);
    }
  }

  private readDigits(bytes: Buffer, start: number, end: number): number {
    const stop = Math.min(end, start + this.digitsLeft);
    let number = this.number;
    for (let index = start; index < stop; index++) {
      const digit = bytes[index]! - ZERO;
      if (digit < 0 || digit > 9) {
        this.digitsLeft = 0;
        return index;
      }
      number = number * 10 + digit;
    }
    this.number = number;
    this.digitsLeft -= stop - start;
    if (this.digitsLeft === 0) this.reader.stamp(number);
    return stop;
  }
}
