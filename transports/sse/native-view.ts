import { Framing } from '../../actors/connection/framing.ts';
import type { Steps } from '../../actors/connection/outbox.ts';
import type { Notice } from '../../actors/connection/outlet.ts';
import type { Subscribed } from '../../actors/connection/subscriptions.ts';
import { type Wrapper, writeEnvelopes } from '../../core/envelope.ts';
import type { RingcastError } from '../../core/errors.ts';
import type { Draft, Message } from '../../core/message.ts';
import type { PresenceSnapshot } from '../../core/presence.ts';
import { serializer } from '../schema/compile.ts';
import { withEnvelopes } from '../schema/envelope-list.ts';
import { array, FAILURE, INTEGER, MEMBER, object, PRESENCE, STRING, SUBSCRIBED } from '../schema/shapes.ts';
import { positionId } from './cursor.ts';
import type { EventStream } from './event-stream.ts';
import { ResumableView } from './resumable-view.ts';
import { Rosters } from './rosters.ts';

const writeSubscribed = serializer(SUBSCRIBED);
const writePresence = serializer(
  object({ ...PRESENCE.properties, members: array(object({ id: STRING, ...MEMBER.properties })) }),
);
const writtenRosters = new WeakMap<PresenceSnapshot, Buffer>();
const writeNotice = serializer(
  object({
    topic: STRING,
    topics: array(STRING),
    expires_at: INTEGER,
    watermark: INTEGER,
    ...FAILURE.properties,
  }),
);

const EVENT_START = 'event: message\ndata: ';

/** The id follows the data, so that every event of a bundle starts alike. */
const EVENT: Wrapper = {
  opening: Buffer.from(`${EVENT_START}{"`),
  close(out, _start, epoch, offset) {
    if (offset === 0) return out.ascii('}\n\n');
    out.ascii('}\nid: ');
    out.ascii(epoch);
    out.ascii('-');
    out.decimal(offset);
    out.ascii('\n\n');
  },
};

const SINGLE_TOPIC = new Framing(
  (message, out) => {
    const end = message.offset > 0 ? `\nid: ${positionId(message)}\n\n` : '\n\n';
    out.reserve(EVENT_START.length + message.bytes.length + end.length);
    out.ascii(EVENT_START);
    out.bytes(message.bytes);
    out.ascii(end);
  },
  ({ draft, stamp }, out) => {
    writeEnvelopes(out, draft, stamp, EVENT);
    return true;
  },
);

/** The events of `/v1/subscribe`. */
export class NativeView extends ResumableView {
  readonly framing = this.cursor.isSingle ? SINGLE_TOPIC : undefined;

  *subscribed(subscribed: Subscribed, stream: EventStream): Steps {
    const { topics, gaps, history } = subscribed;
    const replays = this.isResumed && history.length > 0;
    const { positions, watermark } = replays ? this.#beforeReplay(subscribed) : subscribed;
    const json = writeSubscribed({
      topics,
      gaps,
      positions: Object.fromEntries(positions),
      watermark,
      client_id: stream.connection.id,
    });
    // Spread out, so that the readers of a host that stops do not all come back in the same instant.
    stream.write(`retry: ${500 + Math.floor(stream.exchange.context.shard.runtime.random() * 1000)}\n`);
    if (replays) {
      stream.event('subscribed', withEnvelopes(json, 'history', []), this.cursor.id);
      yield* this.replay(subscribed, stream);
    } else {
      stream.event('subscribed', withEnvelopes(json, 'history', history), this.settle(subscribed));
    }
  }

  notify(notice: Notice, stream: EventStream): void {
    switch (notice.kind) {
      case 'gap':
        return stream.event('gap', writeNotice({ topic: notice.topic }));
      case 'presence':
        return stream.event('presence', rosterOf(notice.snapshot));
      case 'expiring':
        return stream.event('auth.expiring', writeNotice({ expires_at: notice.expiresAt }));
      case 'unsubscribed':
        return stream.event('unsubscribed', writeNotice({ topics: notice.topics, ...notice.failure }));
      case 'streamOver':
      case 'refused':
        return; // An SSE connection publishes nothing.
      default:
        return notice satisfies never;
    }
  }

  presenceChanged(changes: readonly Draft[], stream: EventStream): void {
    // The list that comes with the confirmation has the reader's own join.
    const isNews = ({ type, data }: Draft): boolean =>
      type !== 'presence.join' || !data.includes(stream.connection.id);
    if (changes.some(isNews)) this.#oweRoster(changes[0]!.topic, stream);
  }

  keepalive(stream: EventStream): void {
    if (!this.cursor.hasWildcards) return;
    this.refreshWatermark(stream);
    stream.event('watermark', writeNotice({ watermark: this.cursor.watermark }), this.cursor.id);
  }

  error(error: RingcastError, stream: EventStream): void {
    stream.event('error', writeNotice(error.toJSON()));
  }

  protected event(message: Message, id: string | undefined, stream: EventStream): void {
    const { topic, offset, type } = message;
    stream.event('message', message.bytes, id);
    // A topic that has had no message has no feed for a wildcard, and so no `presenceChanged`.
    if (offset === 0 && type.startsWith('presence.') && !stream.connection.subscriptions.find(topic))
      this.#oweRoster(topic, stream);
  }

  #oweRoster(topic: string, { connection, exchange }: EventStream): void {
    if (this.request.filter === undefined) Rosters.of(exchange.context.shard).owe(topic, connection);
  }

  /** What follows in later events may never arrive, so `subscribed` must not give places beyond it. */
  #beforeReplay({ positions, history, watermark }: Subscribed): Pick<Subscribed, 'positions' | 'watermark'> {
    const before = new Map(positions);
    for (const { topic } of history) {
      const position = this.cursor.positionIn(topic);
      if (position?.epoch) before.set(topic, position);
      else before.delete(topic);
    }
    return { positions: before, watermark: watermark && this.cursor.watermark };
  }
}

/** HIP-56's SSE example has the user as `id`. Written once for all readers. */
function rosterOf(snapshot: PresenceSnapshot): Buffer {
  if (!writtenRosters.has(snapshot)) {
    const members = snapshot.members.map((member) => ({ id: member.user_id, ...member }));
    writtenRosters.set(snapshot, Buffer.from(writePresence({ ...snapshot, members })));
  }
  return writtenRosters.get(snapshot)!;
}
