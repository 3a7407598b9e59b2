import { MAX_BUNDLE_BYTES } from '../../actors/publishing/bundle.ts';
import type { Reply } from '../../actors/reply.ts';
import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Stamp } from '../../core/message-id.ts';
import { countOf, type Draft } from '../../core/message.ts';
import { readResult, writeAppend } from '../codec.ts';
import type { Claim } from './claim.ts';
import type { Claims } from './claims.ts';
import type { DeltaRoute } from './delta-route.ts';
import type { BridgeSetup } from './setup.ts';

/** Bounds on one call, during which Redis serves nobody else. */
const MAX_CALL_APPENDS = 1000;
const MAX_CALL_BYTES = 1024 * 1024;
/**
 * A delta that waits here can still be joined, while one in a long call only waits. So a call has few of
 * those that have no claim, unless Redis is so far away that few would leave this shard idle.
 */
const [MIN_CALL_DELTAS, CALL_DELTAS_PER_MS] = [64, 100];
/** Or unless so many wait that their claims would run out meanwhile. */
const MAX_CALLS_WAITED = 6;
const out = new ByteWriter(256 * 1024);

/** One topic's link. */
export interface AppendSource {
  /** Kept there and not in a `Map`, whose discarded tables would keep entries alive into old age. */
  lastQueued: QueuedEntry | undefined;
  /** A stream's message was not written, and Redis may have lost the stream. */
  doubtStreams(): void;
}

export interface Append {
  readonly source: AppendSource;
  readonly draft: Draft;
  /** This host knows the draft's stream to be open. */
  readonly continues: boolean;
  readonly route: DeltaRoute | undefined;
  readonly done: Reply<Stamp>;
}

/** What becomes one entry in Redis: an append, and the deltas of its route that came while it waited. */
export interface QueuedEntry {
  readonly first: Append;
  readonly queuedAt: number;
  /** Nothing else for its topic has waited with it, which could overtake it if its claim turns out revoked. */
  isAlone: boolean;
  /** The claim that it has been sent under. */
  claim: Claim | undefined;
  joined: Append[] | undefined;
  sizeBytes: number;
}

export interface Appends {
  readonly entries: QueuedEntry[];
  /** Those with no claim, each of which gets a result. */
  readonly packed: Buffer;
}

/**
 * The appends that wait for a call. Most of what an entry costs, in Redis and on every host that reads it, is
 * the same for one delta or for many. So the longer they wait, the more they are joined, and the less they cost.
 */
export class AppendQueue {
  readonly #setup: BridgeSetup;
  readonly #claims: Claims;
  #entries: QueuedEntry[] = [];

  constructor(setup: BridgeSetup, claims: Claims) {
    this.#setup = setup;
    this.#claims = claims;
  }

  get oldest(): QueuedEntry | undefined {
    return this.#entries[0];
  }

  push(append: Append): void {
    const { backlog, runningMs } = this.#setup;
    const { data } = append.draft;
    const last = append.source.lastQueued;
    backlog.sizeBytes += data.length;
    if (
      append.route &&
      last?.first.route === append.route &&
      last.sizeBytes + data.length <= MAX_BUNDLE_BYTES
    ) {
      (last.joined ??= []).push(append);
      last.sizeBytes += data.length;
      return;
    }
    const entry = {
      first: append,
      queuedAt: runningMs,
      isAlone: !last,
      claim: undefined,
      joined: undefined,
      sizeBytes: data.length,
    };
    if (last) last.isAlone = false;
    backlog.count++;
    this.#entries.push(entry);
    append.source.lastQueued = entry;
  }

  /** The oldest, as many as one call may have. */
  take(roundTripMs: number): Appends {
    const maxDeltas = Math.max(
      MIN_CALL_DELTAS,
      roundTripMs * CALL_DELTAS_PER_MS,
      this.#entries.length / MAX_CALLS_WAITED,
    );
    const claims = this.#claims;
    const now = Math.floor(performance.now());
    let [count, deltas] = [0, 0];
    for (const entry of this.#entries) {
      const { route, continues } = entry.first;
      const draft = draftOf(entry);
      leaveQueue(entry);
      entry.claim = route && entry.isAlone ? claims.spool(route, draft, now) : undefined;
      if (entry.claim === undefined) {
        claims.release(draft.topic);
        writeAppend(out, draft, continues);
        if (route) deltas++;
      }
      if (
        ++count === MAX_CALL_APPENDS ||
        deltas >= maxDeltas ||
        claims.sizeBytes + out.length >= MAX_CALL_BYTES
      )
        break;
    }
    const entries = this.#entries;
    // A new list, as an old one would keep its entries alive.
    this.#entries = entries.splice(count);
    return { entries, packed: out.take() };
  }

  /** `spooledAt` is the timestamp of the claimed deltas, or 0. Those that Redis has not taken wait again. */
  settle({ entries }: Appends, results: Buffer, spooledAt: number): void {
    const refused = entries.filter(({ claim }) => claim && (spooledAt === 0 || claim.state === 'revoked'));
    for (const entry of refused) entry.isAlone = false;
    this.#entries.unshift(...refused);
    let index = 0;
    for (const entry of entries) {
      if (entry.claim === undefined) this.#settle(entry, readResult(results, index++, entry.first.draft));
      else if (entry.isAlone) this.#settle(entry, entry.claim.confirm(spooledAt));
    }
  }

  /** Takes with them the queued stream messages of the same topics, which would land behind a hole. */
  fail(sent: readonly QueuedEntry[], fails: (entry: QueuedEntry) => boolean, error: RingcastError): void {
    const topics = new Set(sent.map(({ first }) => first.draft.topic));
    const failed = [...sent];
    this.#entries = this.#entries.filter((entry) => {
      const { topic, stream } = entry.first.draft;
      if (!fails(entry) && !(stream && topics.has(topic))) return true;
      topics.add(topic);
      failed.push(entry);
      return false;
    });
    failed.forEach(leaveQueue);
    for (const entry of failed) this.#settle(entry, error);
  }

  #settle({ first, joined, sizeBytes }: QueuedEntry, result: Stamp | RingcastError): void {
    const { backlog } = this.#setup;
    backlog.count--;
    backlog.sizeBytes -= sizeBytes;
    if (result instanceof RingcastError && result.code === 'unavailable' && first.draft.stream)
      first.source.doubtStreams();
    first.done(result);
    if (joined === undefined) return;
    let count = countOf(first.draft);
    for (const { draft, done } of joined) {
      done(result instanceof RingcastError ? result : { ...result, offset: result.offset + count });
      count += countOf(draft);
    }
  }
}

/** Joined deltas are a bundle, so each keeps an offset of its own. */
function draftOf({ first, joined, sizeBytes }: QueuedEntry): Draft {
  if (joined === undefined) return first.draft;
  const data = Buffer.allocUnsafe(sizeBytes);
  const ends: number[] = [];
  let start = 0;
  for (const { draft } of [first, ...joined]) {
    data.set(draft.data, start);
    for (const end of draft.ends ?? [draft.data.length]) ends.push(start + end);
    start += draft.data.length;
  }
  return { ...first.draft, data, ends };
}

function leaveQueue(entry: QueuedEntry): void {
  const { source } = entry.first;
  if (source.lastQueued === entry) source.lastQueued = undefined;
}
