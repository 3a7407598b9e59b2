import type { Link } from '../wire/link.ts';
import { writeStamp, type Template } from '../wire/stamp.ts';

/** A write to each of a thousand connections takes many milliseconds, so they take turns. */
const LINKS_PER_TURN = 32;

export interface Sender {
  /** Every number below this one has had its turn. */
  readonly sent: number;
  /** Works on the numbers below `endNumber`, and returns the lowest of those that it took. */
  takeTurn(endNumber: number): number;
  /** Sends all that is left of them. */
  finish(endNumber: number): void;
}

/** Sends numbered messages: prebuilt bytes, a stamp each, and one write for all that a connection owes. */
export class Publisher implements Sender {
  sent = 0;
  private readonly links: Link[];
  private readonly templates: Template[];
  private readonly maxTemplateBytes: number;
  /** The number that each link sends next. */
  private readonly nextNumbers: number[];
  private nextLink = 0;

  /** There is a template per topic, and either one link or a link per topic. */
  constructor(links: Link[], templates: Template[]) {
    this.links = links;
    this.templates = templates;
    this.maxTemplateBytes = Math.max(...templates.map(({ bytes }) => bytes.length));
    this.nextNumbers = links.map((_, index) => index);
  }

  /** Gives the next few links their turn. */
  takeTurn(endNumber: number): number {
    const { links, nextNumbers } = this;
    let lowest = endNumber;
    for (let left = LINKS_PER_TURN; left > 0 && this.sent < endNumber;) {
      const index = this.nextLink;
      this.nextLink = (index + 1) % links.length;
      if (nextNumbers[index]! >= endNumber) continue;
      lowest = Math.min(lowest, nextNumbers[index]!);
      this.write(index, endNumber);
      left--;
    }
    return lowest;
  }

  finish(endNumber: number): void {
    while (this.sent < endNumber) this.takeTurn(endNumber);
  }

  private write(index: number, endNumber: number): void {
    const { links, templates } = this;
    let number = this.nextNumbers[index]!;
    const count = Math.ceil((endNumber - number) / links.length);
    const batch = Buffer.allocUnsafe(count * this.maxTemplateBytes);
    let end = 0;
    for (; number < endNumber; number += links.length) {
      const { bytes, stampIndex } = templates[number % templates.length]!;
      batch.set(bytes, end);
      writeStamp(batch, end + stampIndex, number);
      end += bytes.length;
    }
    this.nextNumbers[index] = number;
    this.sent += count;
    links[index]!.write(batch.subarray(0, end));
  }
}
