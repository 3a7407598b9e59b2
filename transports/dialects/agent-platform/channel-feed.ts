import type { ConnectionActor } from '../../../actors/connection/connection-actor.ts';
import { isRecord } from '../../../core/access/shape.ts';
import { contentOf } from '../../../core/envelope.ts';
import { RingcastError } from '../../../core/errors.ts';
import { messageId } from '../../../core/message-id.ts';
import type { Message } from '../../../core/message.ts';
import { statusAfter } from '../../../core/streams/events.ts';
import { matchesPattern } from '../../../core/topic.ts';
import { fieldsOf } from '../dialect-view.ts';
import { joinMembers, membersOf } from '../members.ts';
import { Execution, type Step } from './executions.ts';
import type { Channel, Filters } from './topics.ts';

/** Executions whose ending never came here, as after an unsubscribe, are forgotten oldest first. */
const MAX_EXECUTIONS = 10_000;

export interface ChannelSubscription {
  readonly id: string;
  readonly channel: Channel;
  readonly filters: Filters;
  readonly topics: readonly string[];
  /** The client gave no id, so the channel's name is all that it can route frames by. */
  readonly isAnonymous: boolean;
}

/** An execution that this connection started. */
export interface OwnExecution {
  readonly topic: string;
  readonly requestId: unknown;
  readonly wantsTokens: boolean;
}

/** What one connection has asked for, and the frames that its messages become. Each is sent once. */
export class ChannelFeed {
  readonly #connection: ConnectionActor;
  readonly #send: (json: string) => void;
  readonly #subscriptions = new Map<string, ChannelSubscription>();
  readonly #own = new Map<string, OwnExecution>();
  readonly #executions = new Map<string, { execution: Execution; sentUpTo: Message | undefined }>();
  readonly #maxSubscriptions: number;
  readonly #topics = new Set<string>();
  readonly #pending = new Set<readonly string[]>();

  constructor(connection: ConnectionActor, maxSubscriptions: number, send: (json: string) => void) {
    this.#maxSubscriptions = maxSubscriptions;
    this.#connection = connection;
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
    if (this.#subscriptions.size >= maxSubscriptions && !this.#subscriptions.has(subscription.id))
      throw new RingcastError(
        'subscription_limit',
        `A connection may have ${maxSubscriptions} subscriptions`,
      );
    await this.#read(subscription.topics, () => {
      this.#subscriptions.set(subscription.id, subscription);
      confirm();
    });
  }

  unsubscribe(ended: readonly ChannelSubscription[]): void {
    for (const { id } of ended) this.#subscriptions.delete(id);
    this.#prune();
  }

  /** Ends, and returns, what depended on topics that the token may no longer read. */
  revoke(topics: readonly string[]): { subscriptions: ChannelSubscription[]; executionIds: string[] } {
    const subscriptions = [...new Set(topics.flatMap((topic) => this.covering(topic)))];
    const executionIds = [...this.#own].filter(([, { topic }]) => topics.includes(topic)).map(([id]) => id);
    for (const id of executionIds) this.#own.delete(id);
    this.unsubscribe(subscriptions);
    return { subscriptions, executionIds };
  }

  /** Reads an execution from before `start` opens it, so that none of its events is missed or merged. */
  async follow(executionId: string, own: OwnExecution, start: () => Promise<void>): Promise<void> {
    this.#own.set(executionId, own);
    try {
      if (!this.#topics.has(own.topic)) await this.#read([own.topic], () => {});
      await start();
    } catch (error) {
      this.#own.delete(executionId);
      this.#prune();
      throw error;
    }
  }

  /** The subscriptions that a topic, or a wildcard of theirs, belongs to. */
  covering(topic: string): ChannelSubscription[] {
    return this.subscriptions.filter(({ topics }) => topics.some((name) => matchesPattern(name, topic)));
  }

  message(message: Message): void {
    if (message.streamId !== undefined) return this.#streamMessage(message, message.streamId);
    if (message.offset === 0 && message.type.startsWith('presence.')) return;
    // A backend that publishes whole frames has its own id and timestamp kept.
    const { data } = contentOf(message);
    const fields = fieldsOf(message);
    const isFrame = fields.type === message.type && 'payload' in fields;
    const payload = isFrame ? membersOf(data)!.get('payload')! : data.toString();
    const takers = this.#takers(message.topic, isFrame ? fields.payload : fields);
    const { id, timestamp } = isFrame ? fields : {};
    if (takers.length > 0)
      this.#deliver(
        {
          ...headOf(message.type, message),
          ...(id !== undefined && { id }),
          ...(timestamp !== undefined && { timestamp }),
        },
        payload,
        takers,
      );
  }

  /** `register` runs in its turn, which for a slow reader may be after this has resolved. */
  async #read(topics: readonly string[], register: () => void): Promise<void> {
    const { subscriptions, outlet } = this.#connection;
    this.#pending.add(topics);
    for (const topic of topics) this.#topics.add(topic);
    try {
      await subscriptions.subscribe({ topics, presence: false }, ({ history, gaps }) => {
        this.#pending.delete(topics);
        register();
        for (const topic of gaps) outlet.notify({ kind: 'gap', topic });
        for (const message of history) this.message(message);
      });
    } catch (error) {
      this.#pending.delete(topics);
      throw error;
    } finally {
      this.#prune();
    }
  }

  #prune(): void {
    const wanted = new Set([
      ...[...this.#pending].flat(),
      ...this.subscriptions.flatMap(({ topics }) => topics),
      ...[...this.#own.values()].map(({ topic }) => topic),
    ]);
    const unwanted = [...this.#topics].filter((topic) => !wanted.has(topic));
    for (const topic of unwanted) this.#topics.delete(topic);
    if (unwanted.length > 0) this.#connection.subscriptions.unsubscribe(unwanted);
  }

  #streamMessage(message: Message, streamId: string): void {
    const key = `${message.topic} ${streamId}`;
    const known = this.#executions.get(key) ?? { execution: new Execution(streamId), sentUpTo: undefined };
    // Subscribing again replays the open executions, which this client may have already.
    if (known.sentUpTo?.epoch === message.epoch && message.offset <= known.sentUpTo.offset) return;
    const { execution } = known;
    const step = execution.stepOf(message);
    const own = this.#own.get(streamId)?.topic === message.topic ? this.#own.get(streamId) : undefined;
    const takers = this.#takers(message.topic, {
      execution_id: streamId,
      agent_id: execution.agentId,
      user_id: execution.userId,
    });
    if (own || takers.length > 0) known.sentUpTo = message;
    if (step && (takers.length > 0 || (own && (own.wantsTokens || step.kind !== 'token')))) {
      const [type, payload] = frameOf(step);
      const requestId = step.kind === 'start' ? own?.requestId : undefined;
      this.#deliver(
        headOf(type, message),
        JSON.stringify({ execution_id: streamId, ...payload, request_id: requestId }),
        takers,
      );
    }
    if (statusAfter(message.type) !== 'streaming') return this.#forget(key, own && streamId);
    this.#executions.set(key, known);
    if (this.#executions.size > MAX_EXECUTIONS)
      this.#executions.delete(this.#executions.keys().next().value!);
  }

  #forget(key: string, ownId: string | undefined): void {
    this.#executions.delete(key);
    // Not at once: the topic is still handing out its batch.
    if (ownId !== undefined && this.#own.delete(ownId))
      queueMicrotask(() => this.#connection.outlet.outbox.guard(() => this.#prune()));
  }

  #takers(topic: string, payload: unknown): ChannelSubscription[] {
    const fields = isRecord(payload) ? payload : {};
    return this.covering(topic).filter(({ filters }) =>
      Object.entries(filters).every(([name, wanted]) => fields[name] === wanted),
    );
  }

  #deliver(head: { type: string }, payload: string, takers: readonly ChannelSubscription[]): void {
    const [first] = takers;
    const route = first && { channel: first.channel, subscription_id: first.id };
    const send = (fields: object): void =>
      this.#send(joinMembers({ ...head, ...route, ...fields }, [['payload', payload]]));
    send({});
    const anonymous = takers.find(({ isAnonymous, channel }) => isAnonymous && channel !== head.type);
    if (anonymous) send({ type: anonymous.channel, event: head.type, subscription_id: anonymous.id });
  }
}

function headOf(type: string, message: Message): { type: string; id: string; timestamp: string } {
  return { type, id: messageId(message), timestamp: new Date(message.timestamp).toISOString() };
}

function frameOf({ kind, fields }: Step): [type: string, payload: object] {
  if (kind === 'tool_call' || kind === 'tool_result') return ['execution_tool', { tool_call: fields }];
  if (kind !== 'error') return [`execution_${kind}`, fields];
  return ['execution_error', { status: fields.code === 'CANCELLED' ? 'cancelled' : 'failed', error: fields }];
}
