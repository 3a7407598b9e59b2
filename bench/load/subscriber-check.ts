import type { LinkListener } from '../wire/link.ts';
import type { Ledger } from './ledger.ts';
import { topicsOf, type Shape } from './shape.ts';

const MAX_REMEMBERED_HOLES = 1000;

/** Checks that one subscriber gets each message of its topics once, in order, and no other. */
export class SubscriberCheck implements LinkListener {
  private readonly ledger: Ledger;
  private shape: Shape;
  private readonly onRead: (nowMs: number) => void;
  /** The next number for each of the subscriber's topics. */
  private expected: number[];
  private holes: Set<number> | undefined;

  constructor(ledger: Ledger, shape: Shape, subscriber: number, onRead: (nowMs: number) => void) {
    this.ledger = ledger;
    this.shape = shape;
    this.onRead = onRead;
    this.expected = topicsOf(shape, subscriber);
  }

  /** For a subscriber of one topic, when messages are numbered anew. */
  restart(shape: Shape, nextNumber: number): void {
    this.shape = shape;
    this.expected = [nextNumber];
  }

  read(sizeBytes: number): void {
    this.ledger.receivedBytes += sizeBytes;
    this.ledger.readMs = performance.now();
    this.onRead(this.ledger.readMs);
  }

  stamp(number: number): void {
    const { topics, subscribers } = this.shape;
    const slot = subscribers >= topics ? 0 : ((number % topics) / subscribers) | 0;
    if (number !== this.expected[slot]) return this.unexpected(number, slot);
    this.expected[slot] = number + topics;
    this.ledger.deliver(number);
  }

  broken(reason: string): void {
    this.ledger.broken ??= reason;
  }

  /** A message that never fills its hole is lost: the step finds that from the count of deliveries. */
  private unexpected(number: number, slot: number): void {
    const { ledger, shape } = this;
    const expected = this.expected[slot]!;
    const holes = (this.holes ??= new Set());
    if ((number - expected) % shape.topics !== 0 || number >= ledger.nextNumber) {
      ledger.misrouted++;
    } else if (number > expected) {
      for (let hole = expected; hole < number && holes.size < MAX_REMEMBERED_HOLES; hole += shape.topics)
        holes.add(hole);
      this.expected[slot] = number + shape.topics;
      ledger.deliver(number);
    } else if (holes.delete(number)) {
      ledger.reordered++;
      ledger.deliver(number);
    } else {
      ledger.repeated++;
    }
  }
}
