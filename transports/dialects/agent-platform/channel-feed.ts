import type { ConnectionActor } from '../../../actors/connection/connection-actor.ts';
import type { Steps } from '../../../actors/connection/outbox.ts';
import type { Subscribed } from '../../../actors/connection/subscriptions.ts';
import { addCount } from '../../../core/counts.ts';
import { RingcastError } from '../../../core/errors.ts';
import { jsonText, rawMembers, shallowValue } from '../../../core/json/members.ts';
import { Table, type Tables } from '../../../core/limits/tables.ts';
import type { Message } from '../../../core/message.ts';
import { PatternIndex } from '../../../core/pattern-index.ts';
import { isOpeningType, statusAfter } from '../../../core/streams/events.ts';
import { segmentId } from '../../../core/topic.ts';
import { bytesOf } from '../remembering.ts';
import { asUserEvent, type Authorship, authorshipOf, strangerOf } from '../strangers.ts';
import { Execution } from './executions.ts';
import { type Frame, plainFrameOf, speaksForService, stepFrameOf } from './frames.ts';
import type { Channel } from './topics.ts';

/** Heap, besides their strings. */
const COST_BYTES = { subscription: 600, filter: 100, execution: 200 };

export interface ChannelSubscription {
  readonly id: string;
  readonly channel: Channel;
  readonly filters: readonly (readonly [name: string, wanted: unknown])[];
  readonly topics: readonly string[];
  /**
   * Present if the client gave no id, so that the channel's name is all that it can route frames by.
   * A repeat of such a subscription has the same.
   */
  readonly signature: string | undefined;
}

/** An execution that this connection started. */
export interface OwnExecution {
  readonly topic: string;
  readonly requestId: unknown;
  readonly wantsTokens: boolean;
}

interface Followed {
  readonly execution: Execution;
  readonly author: Authorship;
  sentEpoch: string;
  sentOffset: number;
}

/** What one connection has asked for, and the frames that its messages become. Each is sent once. */
export class ChannelFeed {
  readonly #connection: ConnectionActor;
  readonly #tables: Tables;
  readonly #send: (json: string) => void;
  readonly #subscriptions = new Map<string, ChannelSubscription>();
  readonly #byTopic = new PatternIndex<ChannelSubscription>();
  /** Tells the older of two subscriptions, which is the one that a frame names. */
  readonly #ranks = new WeakMap<ChannelSubscription, number>();
  readonly #own = new Map<string, OwnExecution>();
  readonly #executions: Table<Followed>;
  readonly #maxSubscriptions: number;
  /** How many subscriptions, confirmed or not, and own executions need each topic or wildcard. */
  readonly #needs = new Map<string, number>();
  #lastRank = 0;

  constructor(
    connection: ConnectionActor,
    tables: Tables,
    maxSubscriptions: number,
    send: (json: string) => void,
  ) {
    this.#maxSubscriptions = maxSubscriptions;
    this.#connection = connection;
    this.#tables = tables;
    this.#executions = new Table(tables);
    this.#send = send;
  }

  get subscriptions(): ChannelSubscription[] {
    return [...this.#subscriptions.values()];
  }

  ownTopic(executionId: string): string | undefined {
    return this.#own.get(executionId)?.topic;
  }

  /** A subscription with a known id replaces the earlier one. */
  async subscribe(subscription: ChannelSubscription, confirm: () => void): Promise<void> {
    const maxSubscriptions = this.#maxSubscriptions;
    const { id, topics } = subscription;
    if (this.#subscriptions.size >= maxSubscriptions && !this.#subscriptions.has(id))
      throw new RingcastError(
        'subscription_limit',
        `A connection may have ${maxSubscriptions} subscriptions`,
      );
    this.#connection.subscriptions.holdBesides(costOf(subscription));
    this.#need(topics, 1);
    try {
      await this.#read(topics, () => {
        this.unsubscribe([id]);
        this.#subscriptions.set(id, subscription);
        this.#ranks.set(subscription, ++this.#lastRank);
        for (const topic of topics) this.#byTopic.add(topic, subscription);
        confirm();
      });
    } catch (error) {
      this.#release([subscription]);
      throw error;
    }
  }

  unsubscribe(ids: readonly string[]): void {
    const ended = ids.flatMap((id) => this.#subscriptions.get(id) ?? []);
    for (const subscription of ended) {
      this.#subscriptions.delete(subscription.id);
      for (const topic of subscription.topics) this.#byTopic.delete(topic, subscription);
    }
    this.#release(ended);
  }

  /** Ends, and returns, what depended on topics that the token may no longer read. */
  revoke(topics: readonly string[]): { subscriptions: ChannelSubscription[]; executionIds: string[] } {
    const subscriptions = [...new Set(topics.flatMap((topic) => this.covering(topic)))];
    const executionIds = [...this.#own].filter(([, { topic }]) => topics.includes(topic)).map(([id]) => id);
    for (const id of executionIds) this.#disown(id);
    this.unsubscribe(subscriptions.map(({ id }) => id));
    return { subscriptions, executionIds };
  }

  /** Reads an execution from before `start` opens it, so that none of its events is missed or merged. */
  async follow(executionId: string, own: OwnExecution, start: () => Promise<void>): Promise<void> {
    const isRead = this.#needs.has(own.topic);
    this.#own.set(executionId, own);
    this.#need([own.topic], 1);
    try {
      if (!isRead) await this.#read([own.topic], () => {});
      await start();
    } catch (error) {
      this.#disown(executionId);
      throw error;
    }
  }

  /** The subscriptions that a topic, or a wildcard of theirs, belongs to. Oldest first. */
  covering(topic: string): ChannelSubscription[] {
    return [...this.#byTopic.match(topic)].sort(
      (one, other) => this.#ranks.get(one)! - this.#ranks.get(other)!,
    );
  }

  message(message: Message): void {
    if (message.streamId !== undefined) return this.#streamMessage(message, message.streamId);
    if (message.offset === 0 && message.type.startsWith('presence.')) return;
    const isForged = strangerOf(message, this.#tables.reader) !== undefined && speaksForService(message);
    const { payload } = plainFrameOf(message);
    const covering = this.covering(message.topic);
    const names = new Set<string>();
    for (const { filters } of covering) for (const [name] of filters) names.add(name);
    const members = names.size > 0 ? [...rawMembers(payload, [...names])] : [];
    const takers = passing(
      covering,
      new Map(members.map(([name, { bytes }]) => [name, shallowValue(bytes)])),
    );
    if (takers.length > 0) this.#deliver(plainFrameOf(isForged ? asUserEvent(message) : message), takers);
  }

  /** `register` runs in its turn, which for a slow reader may be after this has resolved. */
  #read(topics: readonly string[], register: () => void): Promise<void> {
    return this.#connection.subscriptions.subscribe({ topics, presence: false }, (subscribed) => {
      register();
      return this.#replay(subscribed);
    });
  }

  *#replay({ history, gaps, isRevoked }: Subscribed): Steps {
    for (const topic of gaps) this.#connection.outlet.notify({ kind: 'gap', topic });
    for (const message of history) if (!isRevoked(message.topic)) yield this.message(message);
  }

  #release(ended: readonly ChannelSubscription[]): void {
    if (ended.length === 0) return;
    this.#connection.subscriptions.holdBesides(-ended.reduce((total, each) => total + costOf(each), 0));
    this.#need(
      ended.flatMap(({ topics }) => topics),
      -1,
    );
  }

  #disown(executionId: string): void {
    const own = this.#own.get(executionId);
    if (own && this.#own.delete(executionId)) this.#need([own.topic], -1);
  }

  #need(topics: readonly string[], change: 1 | -1): void {
    for (const topic of topics) addCount(this.#needs, topic, change);
    const unwanted = topics.filter((topic) => !this.#needs.has(topic));
    if (unwanted.length > 0) this.#connection.subscriptions.unsubscribe(unwanted);
  }

  #streamMessage(message: Message, streamId: string): void {
    const key = `${message.topic} ${streamId}`;
    const known = this.#executions.get(key);
    // Subscribing again replays the open executions, which this client may have already.
    if (known?.sentEpoch === message.epoch && message.offset <= known.sentOffset) return;
    const own = this.#own.get(streamId)?.topic === message.topic ? this.#own.get(streamId) : undefined;
    const author = own
      ? { shownId: streamId, stranger: undefined }
      : authorshipOf(message, this.#tables.reader, known?.author);
    const followed = known?.author.shownId === author.shownId ? known : this.#meet(message, author);
    const { execution } = followed;
    const step = execution.stepOf(message);
    const fields = new Map<string, unknown>()
      .set('execution_id', author.shownId)
      .set('agent_id', execution.agentId)
      .set('user_id', execution.userId);
    const takers = passing(this.covering(message.topic), fields);
    if (own || takers.length > 0) [followed.sentEpoch, followed.sentOffset] = [message.epoch, message.offset];
    if (step && (takers.length > 0 || (own && (own.wantsTokens || step.kind !== 'token'))))
      this.#deliver(
        stepFrameOf(message, step, author, step.kind === 'start' ? own?.requestId : undefined),
        takers,
      );
    if (followed !== known) known?.execution.forgetTools();
    if (statusAfter(message.type) !== 'streaming') return this.#forget(key, execution, own && streamId);
    if (followed === known && !isOpeningType(message.type)) return;
    const sizeBytes = COST_BYTES.execution + bytesOf(author.shownId, execution.agentId, execution.userId);
    this.#executions.set(key, followed, sizeBytes, author.stranger);
  }

  /** One whose start is not known, or has been forgotten, is still filtered by what its topic says. */
  #meet({ type, topic }: Message, author: Authorship): Followed {
    const execution = new Execution(author.shownId, this.#tables, author.stranger);
    const [kind, , agent = '', user = ''] = topic.split('.');
    if (kind === 'executions' && !isOpeningType(type)) {
      execution.agentId = segmentId(agent);
      execution.userId ??= segmentId(user);
    }
    return { execution, author, sentEpoch: '', sentOffset: 0 };
  }

  #forget(key: string, execution: Execution, ownId: string | undefined): void {
    this.#executions.delete(key);
    execution.forgetTools();
    // Not at once: the topic is still handing out its batch.
    if (ownId !== undefined)
      queueMicrotask(() => this.#connection.outlet.outbox.guard(() => this.#disown(ownId)));
  }

  #deliver({ head, payload }: Frame, takers: readonly ChannelSubscription[]): void {
    const [first] = takers;
    const route = first && { channel: first.channel, subscription_id: first.id };
    const send = (fields: object): void => this.#send(jsonText({ ...head, ...route, ...fields, payload }));
    send({});
    const anonymous = takers.find(
      ({ signature, channel }) => signature !== undefined && channel !== head.type,
    );
    if (anonymous) send({ type: anonymous.channel, event: head.type, subscription_id: anonymous.id });
  }
}

function passing(
  subscriptions: readonly ChannelSubscription[],
  fields: ReadonlyMap<string, unknown>,
): ChannelSubscription[] {
  return subscriptions.filter(({ filters }) =>
    filters.every(([name, wanted]) => fields.get(name) === wanted),
  );
}

function costOf({ id, filters, topics }: ChannelSubscription): number {
  return (
    COST_BYTES.subscription + filters.length * COST_BYTES.filter + bytesOf(id, ...topics, ...filters.flat())
  );
}
