import { LRUCache } from 'lru-cache';
import { FairCache } from '../limits/fair-cache.ts';
import { isUser, NOBODY, type Tenant } from '../limits/shares.ts';
import { matchesSegments } from '../topic.ts';
import { NameOutline } from './name-outline.ts';
import { NameSketch } from './name-sketch.ts';

/** For users' topics, and again for all others. */
const MAX_NAMES = 4096;
/** What one user may add to the common sketch, which changes no answer noticeably. */
const SKETCHED_PER_USER = 256;
const MAX_COUNTED_USERS = 10_000;
const MAX_OUTLINES = 256;

interface Retired {
  readonly timestamp: number;
  readonly tenant: Tenant;
}

/**
 * When each topic that has gone had its last message. The latest are known by name. Of the rest there are sketches,
 * which give a false gap at worst. What a user retires past its share could fill one, so that goes to a sketch
 * of its own kind, which is asked only about names like that user's.
 */
export class RetiredTopics {
  readonly #ofUsers = new FairCache<Retired>(MAX_NAMES, (topic, retired) => this.#forget(topic, retired));
  readonly #ofOthers = new FairCache<Retired>(MAX_NAMES, (topic, retired) => this.#forget(topic, retired));
  readonly #common: NameSketch;
  readonly #excess: NameSketch;
  readonly #sketchedCounts = new LRUCache<Tenant, number>({ max: MAX_COUNTED_USERS });
  readonly #outlines = new Map<Tenant, NameOutline>();
  #latestSketched = -1;

  constructor(random: () => number = Math.random) {
    this.#common = new NameSketch(random);
    this.#excess = new NameSketch(random);
  }

  /** The time of the latest message of any topic that is no longer known by name. */
  get latestSketched(): number {
    return this.#latestSketched;
  }

  /** Those that are known by name, the earliest to go first. */
  named(): [topic: string, retired: Retired, tenant: Tenant][] {
    return [...this.#ofOthers.entries(), ...this.#ofUsers.entries()];
  }

  add(topic: string, timestamp: number, tenant = NOBODY): void {
    const [names, others] = isUser(tenant)
      ? [this.#ofUsers, this.#ofOthers]
      : [this.#ofOthers, this.#ofUsers];
    others.delete(topic);
    names.set(tenant, topic, { timestamp, tenant });
  }

  /** The time of a topic's last message, if its name is still known. */
  lastMessageAt(topic: string): number | undefined {
    return (this.#ofOthers.get(topic) ?? this.#ofUsers.get(topic))?.timestamp;
  }

  /** The known names that match, and had messages after `since`. */
  lost(pattern: string, since: number): string[] {
    const segments = pattern.split('.');
    return this.named()
      .filter(([topic, { timestamp }]) => timestamp > since && matchesSegments(segments, topic.split('.')))
      .map(([topic]) => topic);
  }

  /** Whether this topic, or one that this wildcard matches, may have had messages after `since` and lost its name. */
  mayHaveLost(name: string, since: number): boolean {
    if (since >= this.#latestSketched) return false;
    if (this.#common.mayHave(name, since)) return true;
    return (
      this.#excess.mayHave(name, since) && [...this.#outlines.values()].some((outline) => outline.meets(name))
    );
  }

  #forget(topic: string, { timestamp, tenant }: Retired): void {
    const outline = isUser(tenant) ? this.#outlineOf(tenant) : undefined;
    this.#latestSketched = Math.max(this.#latestSketched, timestamp);
    outline?.add(topic);
    (outline ? this.#excess : this.#common).add(topic, timestamp);
  }

  /** Counts one more topic. Absent while the user is within its share. */
  #outlineOf(user: Tenant): NameOutline | undefined {
    const count = (this.#sketchedCounts.get(user) ?? 0) + 1;
    this.#sketchedCounts.set(user, count);
    if (count > SKETCHED_PER_USER && !this.#outlines.has(user) && this.#outlines.size < MAX_OUTLINES)
      this.#outlines.set(user, new NameOutline());
    return this.#outlines.get(user);
  }
}
