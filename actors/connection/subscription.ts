import { type Filter, passesAny, takesType } from '../../core/filter.ts';
import { Backlog, type Parcel } from '../../core/history/backlog.ts';
import type { Span } from '../../core/history/piece.ts';
import { isUser, type Tenant } from '../../core/limits/shares.ts';
import type { Draft, Message } from '../../core/message.ts';
import { type Member, snapshotBytesOf } from '../../core/presence.ts';
import type { Runtime } from '../runtime.ts';
import type { Batch } from './batch.ts';
import type { Feed, FeedReader } from './feed.ts';
import type { Framing } from './framing.ts';
import type { Outbox } from './outbox.ts';
import type { Notice, Outlet } from './outlet.ts';
import type { Selector } from './selectors.ts';

/** The clock is read once for so many, unless they are large or filtered. */
const METERED_MESSAGES = 8;
const LARGE_MESSAGE_BYTES = 8 * 1024;
/** Less than this costs a reader no more than its write. */
const METERED_OUTPUT_BYTES = 32 * 1024;

export interface SubscriptionOwner {
  readonly tenant: Tenant;
  readonly runtime: Runtime;
  readonly outlet: Outlet;
  retired(subscription: Subscription): void;
}

/** One connection's reading of one concrete topic, whichever of its selectors brought it about. */
export class Subscription implements FeedReader {
  // The outlet's, kept here: on the way to them lie two cache misses for every batch.
  readonly #outbox: Outbox;
  readonly #framing: Framing | undefined;
  readonly owner: SubscriptionOwner;
  readonly feed: Feed<Subscription>;
  /** False until the topic has said where live messages begin. */
  live = false;
  named = false;
  /** The rules no longer allow it, so nothing of it that waits may be written. */
  isRevoked = false;
  member: Member | undefined;
  merge: Span['merge'] = 'neighbours';
  #filters: Filter[] | undefined;
  #throttleMs = 0;
  #releasedAt = -Infinity;
  #cancelTimer: (() => void) | undefined;
  /** While there are holds, output gathers in `held` instead of taking its turn. */
  #holds = 0;
  #held: (Backlog | Notice)[] | undefined;
  /** Where the next message goes, if it must wait. */
  #backlog: Backlog | undefined;

  constructor(owner: SubscriptionOwner, feed: Feed<Subscription>) {
    this.owner = owner;
    this.feed = feed;
    this.#outbox = owner.outlet.outbox;
    this.#framing = owner.outlet.framing;
  }

  /** Whether it keeps messages that have not even been queued for the socket. */
  get isHolding(): boolean {
    return this.#holds > 0 || this.#held !== undefined;
  }

  get isFiltered(): boolean {
    return this.#filters !== undefined;
  }

  /** A message passes if any selector wants it, as soon as the most eager one does. */
  configure(selectors: readonly Selector[]): void {
    const isFiltered = selectors.every(({ filter }) => filter !== undefined);
    this.#filters = isFiltered ? [...new Set(selectors.map(({ filter }) => filter!))] : undefined;
    this.#throttleMs = Math.min(...selectors.map(({ throttleMs }) => throttleMs));
    this.merge = selectors.every(({ merge }) => merge === 'fully') ? 'fully' : 'neighbours';
  }

  wants(message: Message): boolean {
    return this.#filters === undefined || passesAny(this.#filters, message);
  }

  // Neither uses `Outbox.guard`, which would cost a closure for each reader of each batch.
  take(batch: Batch): void {
    try {
      if (this.live) this.#take(batch);
    } catch (thrown) {
      this.#outbox.fail(thrown);
    }
  }

  presenceChanged(changes: readonly Draft[]): void {
    try {
      this.owner.outlet.presenceChanged?.(changes);
    } catch (thrown) {
      this.#outbox.fail(thrown);
    }
  }

  #take(batch: Batch): void {
    const framing = this.#framing;
    const outbox = this.#outbox;
    const plain =
      this.#filters === undefined && this.#throttleMs === 0 && this.#holds === 0 && this.#held === undefined;
    if (plain && framing !== undefined && !outbox.isBehind) {
      const chunk = framing.all(batch);
      if (chunk.length <= METERED_OUTPUT_BYTES || !this.#hasWritten(batch)) return outbox.write(chunk);
      outbox.meter();
      if (outbox.isYielding && batch.parcel) return this.#putOff(batch.parcel);
      return outbox.writeMetered(chunk);
    }
    let at = outbox.meter();
    if (outbox.isYielding && batch.parcel) return this.#putOff(batch.parcel);
    const { messages } = batch;
    for (let index = 0; index < messages.length; index++) {
      const message = messages[index]!;
      const isDear = this.isFiltered || message.bytes.length > LARGE_MESSAGE_BYTES;
      this.#offer(message);
      if (isDear || index % METERED_MESSAGES === 0) at = outbox.meter(at);
    }
    this.#releaseWhenDue();
  }

  /** Sends a notice in its place among the messages. */
  notify(notice: Notice): void {
    if (!this.live) return;
    this.#backlog = undefined;
    (this.#held ??= []).push(notice);
    if (this.#holds === 0) this.release();
  }

  hold(): void {
    this.#holds++;
    this.#backlog = undefined;
  }

  unhold(): void {
    if (--this.#holds === 0) this.release();
  }

  /** Gives all that is held its turn at the socket. */
  release(): void {
    const { outlet, runtime } = this.owner;
    const held = this.#takeHeld();
    if (held.length > 0) this.#releasedAt = runtime.now();
    for (const item of held) {
      if (item instanceof Backlog) this.#enqueue(item);
      else outlet.outbox.inTurn(() => this.isRevoked || outlet.notify(item), sizeOf(item));
    }
  }

  discardHeld(): void {
    this.#backlog = undefined;
    for (const item of this.#takeHeld()) if (item instanceof Backlog) this.#outbox.charge(-item.sizeBytes);
  }

  /** What has its turn already is still written, unless `revoked`. */
  close(revoked: boolean): void {
    this.live = false;
    this.isRevoked = revoked;
    this.discardHeld();
  }

  /** A user pays for what it sends to its own readers, or a pipe would be multiplied by their number for nothing. */
  #hasWritten({ entries }: Batch): boolean {
    const { tenant } = this.owner;
    return isUser(tenant) && entries.some(({ draft }) => draft.sender === tenant);
  }

  /** Its user has had its turn, and even queuing the messages one by one would be work out of turn. */
  #putOff(parcel: Parcel): void {
    const held = this.#holds > 0 || this.#held !== undefined || this.#throttleMs > 0;
    const backlog = this.#backlog?.takesParcel(parcel) ? this.#backlog : this.#newBacklog(held);
    backlog.appendParcel(parcel);
    this.#outbox.charge(parcel.sizeBytes);
    this.#releaseWhenDue();
  }

  #newBacklog(held: boolean): Backlog {
    const backlog = (this.#backlog = new Backlog());
    if (held) (this.#held ??= []).push(backlog);
    else this.#enqueue(backlog);
    return backlog;
  }

  #takeHeld(): (Backlog | Notice)[] {
    const held = this.#held ?? [];
    this.#cancelTimer?.();
    this.#cancelTimer = this.#held = undefined;
    return held;
  }

  #offer(message: Message): void {
    // A stream's messages are filtered after merging, so that merging gives the same pieces as history does.
    if (!this.live || (message.streamId === undefined && !this.#mayWant(message))) return;
    const { outlet } = this.owner;
    const held =
      this.#holds > 0 || this.#held !== undefined || (this.#throttleMs > 0 && message.streamId !== undefined);
    if (!held && !outlet.outbox.isBehind) return this.#write(message);

    const backlog = this.#backlog?.takes(message) ? this.#backlog : this.#newBacklog(held);
    const before = backlog.sizeBytes;
    backlog.append(message);
    outlet.outbox.charge(backlog.sizeBytes - before);
  }

  /** Once its user has had its turn, a message's data is read only when that comes again. */
  #mayWant(message: Message): boolean {
    if (!this.#outbox.isYielding) return this.wants(message);
    return this.#filters?.some((filter) => takesType(filter, message)) ?? true;
  }

  #write(message: Message): void {
    const { outlet } = this.owner;
    try {
      if (!this.isRevoked && this.wants(message)) outlet.message(message);
    } catch (thrown) {
      outlet.outbox.fail(thrown);
    }
  }

  #releaseWhenDue(): void {
    if (this.#held === undefined || this.#holds > 0 || this.#cancelTimer !== undefined) return;
    const { runtime } = this.owner;
    const waitMs = this.#releasedAt + this.#throttleMs - runtime.now();
    if (waitMs <= 0) return this.release();
    this.#cancelTimer = runtime.after(waitMs, () => {
      this.#cancelTimer = undefined;
      if (this.#holds === 0) this.release();
    });
  }

  /** The backlog goes on growing until its turn comes, so a slow reader gets the longest merges. */
  #enqueue(backlog: Backlog): void {
    this.#outbox.enqueue({
      get sizeBytes() {
        return backlog.sizeBytes;
      },
      steps: this.#drain(backlog),
    });
  }

  *#drain(backlog: Backlog): Generator<void> {
    if (this.#backlog === backlog) this.#backlog = undefined;
    yield* backlog.unpack();
    for (const message of backlog.messages(this.merge)) yield this.#write(message);
  }
}

function sizeOf(notice: Notice): number | undefined {
  return notice.kind === 'presence' ? snapshotBytesOf(notice.snapshot) : undefined;
}
