import { hashName } from '../../core/bytes/intern.ts';
import type { Bundle } from './bundle.ts';

const SLOT_BITS = 13;
/** A topic's bundle is in one of this many slots, which bounds a search however names collide. */
const REACH = 8;

/**
 * The bundles that wait for a flush, at most one for each topic.
 *
 * Not a `Map`: this finds a topic by its bytes, with no string made. And a Map that is forever added to
 * and deleted from chains each of its tables to the next, so that once one has reached the old
 * generation, every later bundle does too, and a full collection follows every second.
 */
export class OpenBundles {
  count = 0;
  readonly #send: (bundle: Bundle) => void;
  readonly #slots = new Array<Bundle | undefined>((1 << SLOT_BITS) + REACH).fill(undefined);
  /** A list by age. One that was sent out of turn stays in it until its turn. */
  #oldest: Bundle | undefined;
  #newest: Bundle | undefined;

  constructor(send: (bundle: Bundle) => void) {
    this.#send = send;
  }

  find(topic: string): Bundle | undefined {
    if (this.count === 0) return undefined;
    const first = firstSlot(hashName(topic));
    for (let slot = first; slot < first + REACH; slot++)
      if (this.#slots[slot]?.topic === topic) return this.#slots[slot];
    return undefined;
  }

  /** `hash` is what `hashName` would give for these bytes. */
  findByBytes(hash: number, bytes: Buffer, start: number, end: number): Bundle | undefined {
    const first = firstSlot(hash);
    for (let slot = first; slot < first + REACH; slot++) {
      const bundle = this.#slots[slot];
      if (bundle?.isFor(bytes, start, end)) return bundle;
    }
    return undefined;
  }

  /** Its topic must have none. With no slot free, another's bundle is sent early. */
  add(bundle: Bundle): void {
    const first = firstSlot(hashName(bundle.topic));
    let slot = first;
    while (slot < first + REACH - 1 && this.#slots[slot] !== undefined) slot++;
    const ousted = this.#slots[slot];
    if (ousted === undefined) this.count++;
    else ousted.slot = -1;
    this.#slots[(bundle.slot = slot)] = bundle;
    if (this.#oldest === undefined) this.#oldest = bundle;
    else this.#newest!.next = bundle;
    this.#newest = bundle;
    if (ousted !== undefined) this.#send(ousted);
  }

  send(bundle: Bundle | undefined): void {
    if (bundle === undefined || bundle.slot < 0) return;
    this.#slots[bundle.slot] = undefined;
    bundle.slot = -1;
    this.count--;
    this.#send(bundle);
  }

  sendOldest(most: number): void {
    for (let bundle; (bundle = this.#oldest) !== undefined && (bundle.slot < 0 || most-- > 0);) {
      this.#oldest = bundle.next;
      if (bundle.next === undefined) this.#newest = undefined;
      // A dead bundle in the old generation would keep all after it alive.
      bundle.next = undefined;
      this.send(bundle);
    }
  }
}

function firstSlot(hash: number): number {
  return Math.imul(hash, 0x9e3779b1) >>> (32 - SLOT_BITS);
}
