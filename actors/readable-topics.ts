import type { Action, Identity } from '../core/access/identity.ts';
import { quote, RingcastError } from '../core/errors.ts';
import type { Discovery } from './bridge/bridge.ts';
import type { Shard } from './shard.ts';

/** How many topics are asked about at a time, of the rules or of their actors. */
const CONCURRENCY = 128;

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
  shard: Shard,
  identity: Identity,
  action: Action,
  topic: string,
): Promise<void> {
  if (!(await shard.access.allows(identity, action, topic))) throw forbidden(action, topic);
}

/** Runs a bounded number at a time. A failure is thrown only once nothing is running any more. */
export async function forEachTopic(
  topics: readonly string[],
  task: (topic: string) => Promise<void>,
): Promise<void> {
  for (let first = 0; first < topics.length; first += CONCURRENCY) {
    const results = await Promise.allSettled(topics.slice(first, first + CONCURRENCY).map(task));
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }
}

export interface ReadableTopics extends Discovery {
  /** Access to some topic could not be decided, so it was left out. */
  readonly undecided: boolean;
}

/** The topics behind a wildcard that an identity may read. With `watch`, later ones are announced to the shard. */
export async function readableTopics(
  shard: Shard,
  identity: Identity,
  query: { pattern: string; since: number | undefined; watch: boolean },
): Promise<ReadableTopics> {
  const scan = (): Promise<Discovery[]> => shard.mailbox.askAll({ ask: 'discover', ...query });
  const parts = await (shard.connections.gate?.scanning(scan) ?? scan());
  const [topics, lost] = [parts.flatMap((part) => part.topics), parts.flatMap((part) => part.lost)];
  const allowed = new Set<string>();
  let undecided = false;
  await forEachTopic([...topics, ...lost], async (topic) => {
    try {
      if (await shard.access.allows(identity, 'subscribe', topic)) allowed.add(topic);
    } catch {
      undecided = true;
    }
  });
  return {
    topics: topics.filter((topic) => allowed.has(topic)),
    lost: lost.filter((topic) => allowed.has(topic)),
    uncertain: parts.some((part) => part.uncertain),
    undecided,
  };
}
