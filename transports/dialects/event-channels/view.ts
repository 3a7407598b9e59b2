import type { Notice } from '../../../actors/connection/outlet.ts';
import type { Failure } from '../../../core/errors.ts';
import type { Message } from '../../../core/message.ts';
import type { Member } from '../../../core/presence.ts';
import type { EventStream } from '../../sse/event-stream.ts';
import { type DialectEvent, DialectView, fieldsOf } from '../dialect-view.ts';
import { Answers } from './answers.ts';
import { isRoom } from './channel.ts';
import { channelEvent, plainEvent } from './events.ts';

/** The unnamed events of any number of channels. */
export class ChannelsView extends DialectView {
  /** Each room's members by client id. The dialect tells of users, so a second tab is no event. */
  readonly #rooms = new Map<string, Map<string, Member>>();
  readonly #answers = new Answers();

  override notify(notice: Notice, stream: EventStream): void {
    if (notice.kind !== 'presence') return super.notify(notice, stream);
    const { topic, members, count } = notice.snapshot;
    if (!isRoom(topic)) return;
    if (members.length < count)
      return this.write([channelEvent('presence_count', Date.now(), topic, { count })], undefined, stream);
    const present = new Set(members.map((member) => member.client_id));
    const gone = [...this.#membersOf(topic).values()].filter((member) => !present.has(member.client_id));
    const joins = members.flatMap((member) => this.#change(topic, member, 'joined'));
    this.write(
      [...joins, ...gone.flatMap((member) => this.#change(topic, member, 'left'))],
      undefined,
      stream,
    );
  }

  protected eventsOf(message: Message): readonly DialectEvent[] {
    const { type, topic, timestamp, offset } = message;
    if (message.streamId !== undefined) return this.#answers.eventsOf(message, message.streamId);
    if (offset > 0 || !type.startsWith('presence.')) return [plainEvent(message)];
    if (!isRoom(topic) || type === 'presence.update') return [];
    if (type === 'presence.count')
      return [channelEvent('presence_count', timestamp, topic, fieldsOf(message))];
    if (type !== 'presence.join' && type !== 'presence.leave') return [plainEvent(message)];
    return this.#change(
      topic,
      fieldsOf(message) as unknown as Member,
      type === 'presence.join' ? 'joined' : 'left',
    );
  }

  protected gapEvent(topic: string): DialectEvent {
    return channelEvent('stream_gap', Date.now(), topic, {
      message: 'Some events of this channel were lost',
    });
  }

  protected errorEvent({ code, message }: Failure): DialectEvent {
    return channelEvent('stream_error', Date.now(), undefined, { error: message, code });
  }

  #change(topic: string, member: Member, status: 'joined' | 'left'): DialectEvent[] {
    const members = this.#membersOf(topic);
    const isPresent = (): boolean =>
      [...members.values()].some(({ user_id: userId }) => userId === member.user_id);
    const wasPresent = isPresent();
    if (status === 'joined') members.set(member.client_id, member);
    else members.delete(member.client_id);
    if (wasPresent === isPresent()) return [];
    return [
      channelEvent('presence', Date.now(), topic, { status, userId: member.user_id, userName: member.name }),
    ];
  }

  #membersOf(topic: string): Map<string, Member> {
    if (!this.#rooms.has(topic)) this.#rooms.set(topic, new Map());
    return this.#rooms.get(topic)!;
  }
}
