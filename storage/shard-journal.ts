import { once } from 'node:events';
import type { MessagePort } from 'node:worker_threads';
import type { Logger } from 'pino';
import type { Fact, Journal, LoadedLog, LogSource, TopicJournal } from '../actors/bridge/journal.ts';
import type { Runtime } from '../actors/runtime.ts';
import { RingcastError } from '../core/errors.ts';
import { newEpoch } from '../core/message-id.ts';
import { Changes } from './changes.ts';
import type { Batch, Progress, Saved } from './protocol.ts';
import { SavedFacts } from './saved-facts.ts';
import { SavedTopic, type TopicLedger } from './saved-topic.ts';
import { UnloadedTopics } from './unloaded-topics.ts';

/** Half of the second that a crash may cost. The other half is the disk's. */
const SAVE_WITHIN_MS = 500;
/** Many topics take turns within that time: saving them all at once would show in every reader's latency. */
const BATCH_INTERVAL_MS = 50;
const TIDY_INTERVAL_MS = 4000;
/** A bound on the topics visited at a time, so that a million of them never stall the shard. */
const TIDIED_AT_A_TIME = 500;
/** Most hosts are loaded whole by then. A large one goes on in turns, and loads a topic at once if it is asked for. */
const LOAD_BEFORE_SERVING_MS = 100;
const LOAD_TURN_MS = 5;
/** How long an administrator, a start or a stop waits for the disk. */
const PATIENCE_MS = 8000;

export interface JournalDeps {
  readonly runtime: Runtime;
  readonly log: Logger;
  readonly writtenBytes: { add(amount: number): void };
  readonly failures: { add(): void };
}

type Done = (failure?: string) => void;

/**
 * A shard's side of the storage. One batch is under way at a time, and what changes meanwhile is only marked. A
 * slow or full disk so costs no memory but that batch, and the next has whatever history holds by then.
 */
export class ShardJournal implements Journal {
  readonly unknownUntil: number;
  readonly #port: MessagePort;
  readonly #deps: JournalDeps;
  readonly #ledger: TopicLedger;
  readonly #facts: SavedFacts;
  readonly #isWhole: boolean;
  readonly #unloaded: UnloadedTopics;
  /** Loads topics until the time is up. Returns whether none is left. */
  #loadFor: (limitMs: number) => boolean = () => true;
  #round: Iterator<SavedTopic, undefined> | undefined;
  #tidiedAt = 0;
  #cancelTimer: (() => void) | undefined;
  #underWay: { readonly sizeBytes: number; readonly waiting: Set<Done> } | undefined;
  /** Those who wait for the next batch. */
  #waiting = new Set<Done>();
  /** The topics that they wait for. */
  #hurried: Set<string> | 'all' = new Set();
  #purges = false;
  #closingWith: number | undefined;
  /** What the log last said was wrong. */
  #trouble: string | undefined;

  static async open(port: MessagePort, deps: JournalDeps): Promise<ShardJournal> {
    const [saved] = (await once(port, 'message')) as [Saved];
    return new ShardJournal(port, deps, saved);
  }

  private constructor(
    port: MessagePort,
    deps: JournalDeps,
    { chunks, isWhole, unknownUntil, nextId }: Saved,
  ) {
    this.#port = port.on('message', (progress: Progress) => this.#hear(progress));
    this.#deps = deps;
    this.#isWhole = isWhole;
    this.unknownUntil = unknownUntil;
    this.#ledger = { changes: new Changes(nextId), all: new Set(), changed: new Map() };
    this.#facts = new SavedFacts(this.#ledger.changes);
    this.#unloaded = new UnloadedTopics(chunks.splice(0));
  }

  takeFacts(): Fact[] {
    return this.#unloaded.facts.splice(0).map(({ id, body }) => this.#facts.load(id, body));
  }

  unloaded(pattern: string): string[] {
    return this.#unloaded.matching(pattern);
  }

  async restore(announce: (topic: string) => void): Promise<void> {
    const names = this.#unloaded.names();
    this.#loadFor = (limitMs) => {
      for (const endMs = performance.now() + limitMs; performance.now() < endMs;) {
        const topic = names.next().value;
        if (topic === undefined) return true;
        announce(topic);
      }
      return false;
    };
    this.#loadFor(LOAD_BEFORE_SERVING_MS);
    this.#tidiedAt = this.#deps.runtime.now();
    // After a crash these have new epochs, which the next crash should find.
    if (!this.#isWhole) await new Promise((resolve) => this.#flush(resolve));
    this.#tick();
    this.#loadRest();
  }

  follow(topic: string, source: LogSource): { journal: TopicJournal; loaded?: LoadedLog } {
    const journal = new SavedTopic(this.#ledger, topic, source);
    const rows = this.#unloaded.take(topic);
    if (rows === undefined) return { journal };
    return {
      journal,
      loaded: journal.load(rows, this.#isWhole ? undefined : newEpoch(this.#deps.runtime.random)),
    };
  }

  remember(fact: Fact): void {
    this.#facts.remember(fact);
  }

  forget(kind: Fact['kind'], key: string): void {
    this.#facts.forget({ kind, key });
  }

  hurry(topic: string, done: () => void): void {
    this.#flush(done, topic);
  }

  purge(done: (error?: RingcastError) => void): void {
    this.#purges = true;
    this.#flush((failure) => {
      if (failure === undefined) return done();
      done(
        new RingcastError(
          'unavailable',
          `Done in memory, but DATA_DIR cannot be written (${failure}); send it again`,
        ),
      );
    });
  }

  async close(unknownUntil: number): Promise<void> {
    this.#cancelTimer?.();
    // What a crash left has to get its new epoch before a clean stop can vouch for it.
    if (!this.#isWhole) this.#loadFor(Infinity);
    this.#closingWith = unknownUntil;
    await new Promise((resolve) => this.#flush(resolve));
    this.#port.close();
  }

  #loadRest(): void {
    if (this.#closingWith === undefined && !this.#loadFor(LOAD_TURN_MS))
      this.#deps.runtime.defer(() => this.#loadRest());
  }

  #tick(): void {
    this.#cancelTimer = this.#deps.runtime.after(BATCH_INTERVAL_MS, () => this.#tick());
    this.#send(BATCH_INTERVAL_MS / SAVE_WITHIN_MS);
  }

  /** Calls back once: when `topic`, or all that has changed so far, is written; or that has failed or is late. */
  #flush(done: Done, topic?: string): void {
    const settle: Done = (failure) => {
      this.#waiting.delete(settle);
      this.#underWay?.waiting.delete(settle);
      cancel();
      done(failure);
    };
    const cancel = this.#deps.runtime.after(PATIENCE_MS, () => settle('the disk is too slow'));
    this.#waiting.add(settle);
    this.#hurried = topic === undefined || this.#hurried === 'all' ? 'all' : this.#hurried.add(topic);
    this.#send();
  }

  /** `share` of the changed topics have their turn. */
  #send(share = 0): void {
    if (this.#underWay) return;
    const { changes } = this.#ledger;
    this.#gather(share);
    if (changes.isEmpty && this.#waiting.size === 0) return;
    const batch: Batch = { ...changes.take(), purges: this.#purges, unknownUntil: this.#closingWith };
    this.#underWay = { sizeBytes: batch.added.length, waiting: this.#waiting };
    [this.#waiting, this.#hurried, this.#purges] = [new Set(), new Set(), false];
    this.#port.postMessage(batch, [batch.added.buffer as ArrayBuffer]);
  }

  /** Saves each topic at most once, since a row cannot be removed in the batch that adds it. */
  #gather(share: number): void {
    const { all, changed } = this.#ledger;
    const now = this.#deps.runtime.now();
    if (this.#closingWith !== undefined) {
      for (const topic of all) topic.save(now, 'last');
    } else if (Math.abs(now - this.#tidiedAt) >= TIDY_INTERVAL_MS) {
      this.#tidy(now);
    }
    if (this.#hurried !== 'all') for (const name of this.#hurried) changed.get(name)?.save(now, 'new');
    let turnsLeft = this.#hurried === 'all' ? Infinity : changed.size * share;
    const dueAt = performance.now() - SAVE_WITHIN_MS + BATCH_INTERVAL_MS;
    for (const topic of changed.values()) {
      if (--turnsLeft < 0 && topic.changedAt > dueAt) break;
      topic.save(now, 'new');
    }
    // A receipt without its message would make a retry after a crash publish nothing.
    if (this.#waiting.size > 0 || !this.#ledger.changes.isEmpty || this.#facts.changedAt <= dueAt)
      this.#facts.save((topic) => !changed.has(topic));
  }

  /** History drops what has expired without a word to its journal, so every topic is looked at in turn. */
  #tidy(now: number): void {
    const { all } = this.#ledger;
    if (this.#round === undefined) this.#facts.expire(now);
    this.#round ??= all.values();
    for (let left = TIDIED_AT_A_TIME; left > 0; left--) {
      const topic = this.#round.next().value;
      if (topic === undefined) {
        [this.#round, this.#tidiedAt] = [undefined, now];
        return;
      }
      topic.save(now, 'tidy');
    }
  }

  #hear(progress: Progress): void {
    const { log, failures, writtenBytes } = this.#deps;
    const batch = this.#underWay;
    if (progress.kind === 'written') {
      if (this.#trouble !== undefined) log.info('DATA_DIR can be written again');
      this.#trouble = undefined;
      writtenBytes.add(batch!.sizeBytes);
      for (const done of [...batch!.waiting]) done();
      this.#underWay = undefined;
      if (this.#waiting.size > 0) this.#send();
      return;
    }
    const { cause } = progress;
    failures.add();
    if (cause !== this.#trouble) log.error({ cause }, 'DATA_DIR cannot be written; serving from memory');
    this.#trouble = cause;
    for (const done of [...(batch?.waiting ?? []), ...this.#waiting]) done(cause);
  }
}
