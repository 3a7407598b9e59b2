import type { Steps } from '../../../actors/connection/outbox.ts';
import type { Notice } from '../../../actors/connection/outlet.ts';
import type { Subscribed } from '../../../actors/connection/subscriptions.ts';
import type { Failure } from '../../../core/errors.ts';
import { pick } from '../../../core/json/members.ts';
import { Table } from '../../../core/limits/tables.ts';
import type { Message } from '../../../core/message.ts';
import type { EventStream } from '../../sse/event-stream.ts';
import { Rosters } from '../../sse/rosters.ts';
import { type DialectEvent, DialectView } from '../dialect-view.ts';
import { fieldsOf } from '../fields.ts';
import { asUserEvent, strangerOf, USER_EVENT } from '../strangers.ts';
import { Answers } from './answers.ts';
import { isRoom } from './channel.ts';
import { channelEvent, plainEvent } from './events.ts';
import { Rooms, type Visitor } from './rooms.ts';

/** The events of jobs, of answers and of the server. */
const RESERVED_TYPE = /^(?:ai_chat|generation|upload|stream|presence)(?:_|$)/;

/** The unnamed events of any number of channels. */
export class ChannelsView extends DialectView {
  readonly #rooms = new Rooms(this.tables);
  readonly #answers = new Answers(this.tables);
  /** The streams that were open when the reader resumed. */
  readonly #resumedStreams = new Table<true>(this.tables);
  #isResuming = this.isResumed;
  #resumedAt = 0;

  override *subscribed(subscribed: Subscribed, stream: EventStream): Steps {
    if (this.isResumed) this.#resumedAt = stream.exchange.context.shard.runtime.now();
    for (const { feed } of this.isResumed ? stream.connection.subscriptions.all() : [])
      for (const id of feed.openStreams) yield this.#resumedStreams.set(`${feed.topic} ${id}`, true, 0);
    yield* super.subscribed(subscribed, stream);
    this.#isResuming = false;
  }

  override notify(notice: Notice, stream: EventStream): void {
    if (notice.kind !== 'presence') return super.notify(notice, stream);
    const { topic, members, count } = notice.snapshot;
    if (!isRoom(topic)) return;
    const events =
      members.length < count
        ? [channelEvent('presence_count', Date.now(), topic, { count })]
        : this.#rooms.list(notice.snapshot);
    this.write(events, undefined, stream);
  }

  protected eventsOf(message: Message, stream: EventStream): readonly DialectEvent[] {
    const { type, topic, timestamp, offset, streamId } = message;
    if (streamId !== undefined) return this.#answers.eventsOf(message, streamId, this.#mayBeKnown);
    if (offset > 0 || !type.startsWith('presence.')) return this.#plain(message);
    if (!isRoom(topic) || type === 'presence.update') return [];
    if (type === 'presence.count')
      return [channelEvent('presence_count', timestamp, topic, fieldsOf(message, 'count'))];
    if (type !== 'presence.join' && type !== 'presence.leave') return this.#plain(message);
    if (this.#rooms.isForgotten(topic))
      Rosters.of(stream.exchange.context.shard).owe(topic, stream.connection);
    const visitor = fieldsOf(message, 'client_id', 'user_id', 'name') as Visitor;
    return this.#rooms.change(topic, visitor, type === 'presence.join' ? 'joined' : 'left');
  }

  protected gapEvent(topic: string): DialectEvent {
    return channelEvent('stream_gap', Date.now(), topic, {
      message: 'Some events of this channel were lost',
    });
  }

  protected errorEvent({ code, message }: Failure): DialectEvent {
    return channelEvent('stream_error', Date.now(), undefined, { error: message, code });
  }

  #plain(message: Message): DialectEvent[] {
    const isForged = strangerOf(message, this.tables.reader) !== undefined && speaksForService(message);
    return [plainEvent(isForged ? asUserEvent(message) : message)];
  }

  readonly #mayBeKnown = ({ topic, streamId, timestamp }: Message): boolean =>
    this.#isResuming ||
    timestamp <= this.#resumedAt ||
    this.#resumedStreams.get(`${topic} ${streamId}`) !== undefined;
}

function speaksForService(message: Message): boolean {
  if (message.type === USER_EVENT || RESERVED_TYPE.test(message.type)) return true;
  const { jobId, result } = fieldsOf(message, 'jobId', 'result');
  return jobId !== undefined || pick(result, 'streamId').streamId !== undefined;
}
