import type { Stamp } from '../../core/message-id.ts';
import type { Position } from '../../core/message.ts';
import type { Member } from '../../core/presence.ts';
import { entriesIn, type Frame, readFrames } from '../codec.ts';
import type { CallQueue } from './call-queue.ts';
import type { Source } from './operations.ts';

/** A topic as Redis had it at one tick. The stamp is that of its last message. */
export interface TopicReading extends Stamp {
  readonly tick: number;
  readonly priorEpochs: Position[];
  readonly announcedAt: number;
  /** An earlier life of the topic, with messages up to this time, has gone. */
  readonly lostAt: number;
  /** The latest message that was trimmed for its age, or as part of a stream. */
  readonly dropped: Omit<Stamp, 'epoch'>;
  /** What follows the position asked for, by offset. An offset that is missing is no longer kept. */
  readonly entries: Frame[];
  /** The transient messages that came just after the topic's announcement; how many it has had; and when the last. */
  readonly transients: Frame[];
  readonly transientCount: number;
  readonly transientAt: number;
  readonly members: Map<string, Member[]>;
  readonly wholeStreams: string[];
  readonly orphanedStreams: string[];
}

/** Answers with nothing if the topic changed between two pages in a way that they cannot be joined. */
export async function readTopic(
  queue: CallQueue,
  topic: string,
  from: Stamp,
): Promise<TopicReading | undefined> {
  const answer = await queue.ask('read', topic, from.epoch, from.offset, from.timestamp);
  const [epoch, priorEpochs, head, sources, transients, members, whole, orphaned] = answer;
  const [
    offset,
    timestamp,
    tick,
    announcedAt,
    lostAt,
    droppedOffset,
    droppedAt,
    transientCount,
    transientAt,
  ] = head;
  const last = { epoch: String(epoch), offset, timestamp };
  const parts = await Promise.all(sources.map((source) => readSource(queue, topic, source, last)));
  if (parts.includes(undefined)) return undefined;
  // The position may lie inside a checkpoint.
  const knownOffset = from.epoch === last.epoch ? from.offset : 0;
  const entries = (parts as Frame[][]).flat().filter((entry) => entry.offset > knownOffset);
  return {
    ...last,
    tick,
    priorEpochs: [...String(priorEpochs).matchAll(/(\w+):(\d+)/g)].map((found) => ({
      epoch: found[1]!,
      offset: Number(found[2]),
    })),
    announcedAt,
    lostAt,
    dropped: { offset: droppedOffset, timestamp: droppedAt },
    entries: entries.sort((one, other) => one.offset - other.offset),
    transients: readFrames(transients),
    transientCount,
    transientAt,
    members: new Map(
      members.map(([holder, texts]) => [
        String(holder),
        texts.map((text) => JSON.parse(String(text)) as Member),
      ]),
    ),
    wholeStreams: whole.map(String),
    orphanedStreams: orphaned.map(String),
  };
}

async function readSource(
  queue: CallQueue,
  topic: string,
  source: Source,
  last: Stamp,
): Promise<Frame[] | undefined> {
  const [id, first, frames] = source;
  const pages = [frames];
  for (let from = source[3]; from.length > 0;) {
    const to = `${last.timestamp}-${last.offset}`;
    const page = await queue.ask('page', topic, last.epoch, String(id), String(first), String(from), to);
    if (page.length === 0) return undefined;
    pages.push(page[0]);
    from = page[1];
  }
  return pages.flatMap(readFrames).flatMap(entriesIn);
}
