import { quote, RingcastError } from '../../core/errors.ts';
import type { History } from '../../core/history/history.ts';
import { type Replay, replay, type ReplayRequest } from '../../core/history/replay.ts';
import { countUnread } from '../../core/history/unread.ts';
import type { Message } from '../../core/message.ts';
import { type Member, type PresenceSnapshot, updatedMember } from '../../core/presence.ts';
import { listStreams } from '../../core/streams/stream-list.ts';
import { type StreamLog, WHOLE_STREAM } from '../../core/streams/stream-log.ts';
import { pipedMessages } from '../../core/streams/stretches.ts';
import { summarize } from '../../core/streams/summary.ts';
import type { TopicQuery } from '../messages.ts';
import type { Reply } from '../reply.ts';
import type { TopicActor } from './topic-actor.ts';

/** Building so many takes some 30 ms. Only unmerged deltas come to more, and a page has a `limit` of its own. */
const MAX_USER_PIECES = 10_000;

type Asked<Name extends TopicQuery['ask']> = Extract<TopicQuery, { ask: Name }>;

/** Answers once the actor has caught up, so that nobody reads less than they were acknowledged. */
export function answerTopicQuery(
  actor: TopicActor,
  query: TopicQuery,
  now: () => number,
  inTurn: (task: () => void) => void,
  reply: Reply<unknown>,
): void {
  const settle: Reply<unknown> = (result) => {
    actor.questions--;
    reply(result);
  };
  const run = (): void => {
    try {
      answer(actor, actor.history!, query, now(), inTurn, settle);
    } catch (refusal) {
      if (refusal instanceof RingcastError) return settle(refusal);
      actor.questions--;
      throw refusal;
    }
  };
  if (query.by !== undefined) actor.askedBy(query.by);
  actor.sync((error) => {
    if (error) return reply(error);
    actor.questions++;
    inTurn(run);
  });
}

/** How much of history an answer holds. */
export function answeredBytes(value: unknown): number {
  if (typeof value === 'string') return value.length;
  const list: unknown = Array.isArray(value)
    ? value
    : (value as Partial<Replay> | null | undefined)?.messages;
  if (!Array.isArray(list)) return 0;
  return (list as Partial<Message>[]).reduce((total, { bytes }) => total + (bytes?.length ?? 0), 0);
}

function answer(
  actor: TopicActor,
  history: History,
  query: TopicQuery,
  now: number,
  inTurn: (task: () => void) => void,
  reply: Reply<unknown>,
): void {
  switch (query.ask) {
    case 'read': {
      const isCapped = query.by !== undefined && query.request.limit === undefined;
      const request = isCapped ? { ...query.request, maxPieces: MAX_USER_PIECES } : query.request;
      const { start } = request;
      const state = {
        uncertain: 'timestamp' in start && actor.link.mayHaveLost(start.timestamp),
        position: actor.position,
        presence: presenceOf(actor),
        openStreams: actor.streams?.ids ?? [],
      };
      return reply({ ...replayAcrossEpochs(actor, history, request, now), ...state });
    }
    case 'members':
      return reply(presenceOf(actor, query.limit));
    case 'updateMembers':
      return reply(updateMembers(actor, query, now));
    case 'stream':
      return reply(summarize(query.streamId, wholeStream(history, query.streamId, now), actor.position));
    case 'streams':
      history.expire(now);
      return reply(listStreams(history.streams(), query, actor.position));
    case 'streamLog':
      return reply(wholeStream(history, query.streamId, now));
    case 'pipedLog': {
      const log = findStream(history, query.streamId, now);
      return reply(pipedMessages(log.pieces(WHOLE_STREAM, true), log.stretches));
    }
    case 'hasAttempt':
      return reply(actor.streams?.hasAttempt(query.streamId, query.attempt, query.sender) ?? false);
    case 'hasLost':
      return actor.streams
        ? actor.streams.hasLost(query.streamId, query.producer, Buffer.from(query.data), reply)
        : reply(false);
    case 'cancel':
      return cancel(actor, findStream(history, query.streamId, now), query, reply);
    case 'unread':
      return actor.link.marker(query, (markerId) => {
        if (markerId instanceof RingcastError) return reply(markerId);
        inTurn(() => reply({ ...countUnread(history, markerId, query.sender, query.types, now), markerId }));
      });
    case 'sponsor':
      return reply(actor.sponsor(query.streamId, query.by!) ?? null);
    case 'erase': {
      const erase = (): void => actor.link.erase((error) => reply(error ?? null));
      return actor.streams ? actor.streams.endResumable(erase) : erase();
    }
    default:
      return query satisfies never;
  }
}

/** A reader from an epoch that this one continues is told of a gap, but is not sent again what it has. */
function replayAcrossEpochs(
  actor: TopicActor,
  history: History,
  request: ReplayRequest,
  now: number,
): Replay {
  const position = request.start.kind === 'position' && actor.carriedOver(request.start.position);
  if (!position) return replay(history, request, now);
  return { ...replay(history, { ...request, start: { kind: 'position', position } }, now), gap: true };
}

function presenceOf(actor: TopicActor, limit?: number): PresenceSnapshot {
  return actor.roster?.snapshot(limit) ?? { topic: actor.topic, members: [], count: 0 };
}

function updateMembers(
  actor: TopicActor,
  { userId, clientId, update, by }: Asked<'updateMembers'>,
  now: number,
): Member[] {
  const candidates =
    clientId === undefined ? [...(actor.roster?.entries() ?? [])] : [actor.roster?.entry(clientId)];
  const changes = candidates
    .filter((entry) => entry?.member.user_id === userId)
    .map((entry) => ({ member: updatedMember(entry!.member, update, now), shard: entry!.shard }));
  for (const { member, shard } of changes) {
    if (by !== undefined) actor.account.memberChanging(by, member);
    actor.setMember(member, shard);
  }
  return changes.map(({ member }) => member);
}

function findStream(history: History, id: string, now: number): StreamLog {
  history.expire(now);
  const stream = history.stream(id);
  if (stream) return stream;
  throw new RingcastError('not_found', `Topic ${quote(history.topic)} has no stream ${quote(id)}`);
}

function wholeStream(history: History, id: string, now: number): Message[] {
  return [...findStream(history, id, now).pieces(WHOLE_STREAM)].map((piece) => piece.build());
}

/** Stopping a stream that has ended is no error: the answer says how it ended. */
function cancel(
  actor: TopicActor,
  stream: StreamLog,
  { reason, sender }: Asked<'cancel'>,
  reply: Reply<unknown>,
): void {
  if (stream.status !== 'streaming') return reply(stream.status);
  actor.streams!.endStream(stream.id, { type: 'stream.cancelled', reason }, { sender }, (result) => {
    if (!(result instanceof RingcastError) || result.code === 'stream_cancelled') return reply('cancelled');
    if (result.code !== 'stream_ended') return reply(result);
    actor.sync((error) => reply(error ?? stream.status));
  });
}
