import type { Discovery, TopicInfo } from '../../actors/bridge/bridge.ts';
import { matchesSegments } from '../../core/topic.ts';
import { PAGE_NAMES } from '../format.ts';
import type { Partition } from './partition.ts';
import type { BridgeSetup } from './setup.ts';

/** The partition's topics that match and that this shard is home to. Stops once it has more than `limit`. */
export async function discoverIn(
  partition: Partition,
  setup: BridgeSetup,
  { pattern, since, limit }: { pattern: string; since: number; limit: number },
): Promise<Discovery> {
  const segments = pattern.split('.');
  const found = { topics: [] as string[], lost: [] as string[], quiet: [] as string[] };
  for await (const page of namesIn(partition, setup, pattern.slice(0, pattern.indexOf('*')))) {
    const matches = page.filter((topic) => matchesSegments(segments, topic.split('.')));
    const states = matches.length > 0 ? await partition.queue.ask('inspect', matches) : [];
    states.forEach(([state, lostAt], index) => {
      if (state === 1) found.topics.push(matches[index]!);
      if (state === 2 && found.quiet.length < limit) found.quiet.push(matches[index]!);
      if (lostAt > since && found.lost.length <= limit) found.lost.push(matches[index]!);
    });
    if (found.topics.length > limit) break;
  }
  return { ...found, uncertain: partition.hasForgotten(since) || found.lost.length > limit };
}

/** At least the first `limit` that have readers or history. `subscribers` counts those on other hosts. */
export async function listIn(
  partition: Partition,
  setup: BridgeSetup,
  prefix: string,
  limit: number,
): Promise<TopicInfo[]> {
  const infos: TopicInfo[] = [];
  for await (const page of namesIn(partition, setup, prefix)) {
    while (page.length > 0 && infos.length < limit) {
      const topics = page.splice(0, limit);
      (await partition.queue.ask('describe', topics)).forEach(
        ([epoch, offset, timestamp, subscribers, members, messages], index) => {
          const head = { epoch: String(epoch) || null, offset, last_message_at: timestamp || null };
          if (subscribers + members + messages > 0)
            infos.push({ topic: topics[index]!, subscribers, members, messages, ...head });
        },
      );
    }
    if (infos.length >= limit) break;
  }
  return infos;
}

async function* namesIn({ queue }: Partition, setup: BridgeSetup, prefix: string): AsyncGenerator<string[]> {
  // Names are ASCII, so anything else matches nothing; and Redis might not take it.
  const start = prefix.replace(/[^ -}]/g, '~');
  for (let from = start === '' ? '(' : `[${start}`; ;) {
    const names = (await queue.ask('names', from, `(${start}~`)).map(String);
    yield names.filter((topic) => setup.isHome(topic));
    if (names.length < PAGE_NAMES) return;
    from = `(${names.at(-1)}`;
  }
}
