import type { AccessPolicy, Action, Identity } from '../core/access/identity.ts';
import { quote, RingcastError } from '../core/errors.ts';
import type { Tenant } from '../core/limits/shares.ts';
import { senderOf } from '../core/message.ts';
import type { AdmissionControl } from './admission-control.ts';
import type { Mailbox } from './mailbox.ts';
import type { Matches } from './messages.ts';
import type { Runtime } from './runtime.ts';
import { type Turns, WORK_MS } from './turns.ts';

/** How many topics are asked about at a time, of the rules or of their actors. */
const CONCURRENCY = 128;
/** How many the rules decide on in one turn of the event loop, where they need ask nobody. */
const VERDICTS_PER_TURN = 1024;
/** A scan is charged by the clock, which also counts the wait for other shards and for Redis. */
const MAX_SCAN_CHARGE_MS = 50;

export interface AccessDeps {
  readonly access: AccessPolicy;
  readonly mailbox: Mailbox;
  readonly runtime: Runtime;
  readonly turns: Turns;
  readonly admission: AdmissionControl | undefined;
}

export function forbidden(action: Action, topic: string): RingcastError {
  const verb = {
    subscribe: 'read',
    publish: 'publish to',
    cancel: 'cancel streams in',
    run: 'start runs in',
  }[action];
  return new RingcastError('forbidden', `This token may not ${verb} ${quote(topic)}`);
}

export async function requireAccess(
  { access }: { readonly access: AccessPolicy },
  identity: Identity,
  action: Action,
  topic: string,
): Promise<void> {
  if (!(await access.allows(identity, action, topic))) throw forbidden(action, topic);
}

/** Runs a bounded number at a time. A failure is thrown only once nothing is running any more. */
export async function forEachTopic(
  topics: readonly string[],
  task: (topic: string) => Promise<void>,
): Promise<void> {
  if (topics.length === 1) return await task(topics[0]!);
  for (let first = 0; first < topics.length; first += CONCURRENCY) {
    const results = await Promise.allSettled(topics.slice(first, first + CONCURRENCY).map(task));
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }
}

/** As `forEachTopic`, for work that costs a message to each topic, and so goes in the tenant's turns. */
export function askEachTopic(
  turns: Turns,
  tenant: Tenant,
  topics: readonly string[],
  task: (topic: string) => Promise<void>,
): Promise<void> {
  return forEachTopic(
    topics,
    (topic) => turns.take(tenant, WORK_MS.topic(topic))?.then(() => task(topic)) ?? task(topic),
  );
}

export interface ReadableTopics extends Matches {
  /** Access to some topic could not be decided, so it was left out. */
  readonly undecided: boolean;
}

/** The topics behind a wildcard that an identity may read. With `watch`, later ones are announced to the shard. */
export async function readableTopics(
  deps: AccessDeps,
  identity: Identity,
  query: { pattern: string; since: number | undefined; watch: boolean },
): Promise<ReadableTopics> {
  const tenant = senderOf(identity);
  const allowed = new Set<string>();
  let undecided = false;
  const allows = (topic: string): boolean | Promise<boolean> =>
    deps.access.allows(identity, 'subscribe', topic);
  const note = async (topic: string, verdict = allows(topic)): Promise<void> => {
    try {
      if (await verdict) allowed.add(topic);
    } catch {
      undecided = true;
    }
  };

  // The scan keeps its turn while it decides at once, which bounds the lists in memory; but not while it asks.
  const scan = async (): Promise<{ parts: Matches[]; asking?: Promise<void> }> => {
    const startedAt = deps.runtime.now();
    const parts = await deps.mailbox.askAll({ ask: 'discover', ...query });
    deps.turns.spend(tenant, Math.max(0, Math.min(MAX_SCAN_CHARGE_MS, deps.runtime.now() - startedAt)));
    const names = parts.flatMap((part) => [...part.topics, ...part.lost, ...part.quiet]);
    for (const [index, topic] of names.entries()) {
      const verdict = allows(topic);
      if (typeof verdict !== 'boolean') {
        const rest = forEachTopic(names.slice(index + 1), (each) => note(each));
        return { parts, asking: note(topic, verdict).then(() => rest) };
      }
      if (verdict) allowed.add(topic);
      if ((index + 1) % VERDICTS_PER_TURN === 0) await new Promise<void>(deps.runtime.defer);
    }
    return { parts };
  };
  await deps.turns.take(tenant, WORK_MS.topic(query.pattern));
  const { parts, asking } = await (deps.admission?.scanning(tenant, scan) ?? scan());
  await asking;
  const readable = (list: 'topics' | 'lost' | 'quiet'): string[] =>
    parts.flatMap((part) => part[list]).filter((topic) => allowed.has(topic));
  return {
    topics: readable('topics'),
    lost: readable('lost'),
    quiet: readable('quiet'),
    uncertain: parts.some((part) => part.uncertain),
    undecided,
  };
}
