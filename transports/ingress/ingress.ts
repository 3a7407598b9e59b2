import { setTimeout as sleep } from 'node:timers/promises';
import { RingcastError } from '../../core/errors.ts';
import type { Draft } from '../../core/message.ts';
import type { Context } from '../context.ts';
import type { RedisAccess } from '../../redis/connect.ts';
import { announce } from '../runs/announce.ts';
import { draftOfArrival, failureIn, folded, streamOfRefused } from './draft.ts';
import { type Arrival, Listener } from './listener.ts';
import { globOf, type Mapping, translatorOf } from './mapping.ts';
import { type Entering, StreamGuard } from './stream-guard.ts';

const BATCH_SIZE = 256;
const MAX_QUEUED_BYTES = 16 * 1024 * 1024;
const DRAFT_OVERHEAD_BYTES = 400;
const RETRY_MS = 250;
const WARNING_INTERVAL_MS = 1000;
const CLOSE_WAIT_MS = 1000;

export interface IngressOptions {
  readonly mappings: readonly Mapping[];
  readonly access: RedisAccess;
  readonly prefix: string;
  /** Whether other hosts that listen enter messages in the same topics. */
  readonly hasPeers: boolean;
}

/** Publishes what backends send to their own Redis channels. Every host does, and idempotency keys keep one. */
export class Ingress {
  readonly #context: Context;
  readonly #routes: (Mapping & { glob: string; topicOf(channel: string): string | undefined })[];
  readonly #listener: Listener;
  readonly #guard: StreamGuard;
  readonly #queue: Entering[] = [];
  #queuedBytes = 0;
  #hold: Promise<unknown> | undefined;
  #draining: Promise<void> | undefined;
  #isClosed = false;
  #dropped = 0;
  #warnedAt = 0;

  /** Waits a while for Redis, so that a server that has started is listening. It starts without it too. */
  static async start(context: Context, options: IngressOptions): Promise<Ingress> {
    const ingress = new Ingress(context, options);
    await Promise.race([
      ingress.#listener.listening,
      sleep(options.access.redisTimeout, undefined, { ref: false }),
    ]);
    return ingress;
  }

  private constructor(context: Context, { mappings, access, prefix, hasPeers }: IngressOptions) {
    this.#context = context;
    this.#guard = new StreamGuard(context.shard);
    this.#routes = mappings.map((mapping) => ({
      glob: globOf(mapping),
      topicOf: translatorOf(mapping),
      ...mapping,
    }));
    this.#listener = new Listener({
      access,
      globs: [...new Set(this.#routes.map(({ glob }) => glob))],
      markChannel: `${prefix}:ingress`,
      log: context.log,
      receive: (arrival) => this.#receive(arrival),
      join: (isFirst) => this.#add(this.#guard.join(isFirst || !hasPeers)),
      hold: (until) => (this.#hold = until),
    });
  }

  async close(): Promise<void> {
    this.#listener.close();
    await Promise.race([this.#draining, sleep(CLOSE_WAIT_MS, undefined, { ref: false })]);
    this.#isClosed = true;
  }

  #receive(arrival: Arrival): void {
    const { channel, glob } = arrival;
    const route = this.#routes.find(({ topicOf }) => topicOf(channel) !== undefined);
    if (route === undefined)
      return this.#drop(channel, 'No pattern matches the channel; an id cannot hold ":"');
    // Redis sends a message once for each glob that matches.
    if (route.glob !== glob) return;
    const { limits } = this.#context.shard;
    const topic = route.topicOf(channel)!;
    try {
      const draft = draftOfArrival(arrival, topic, route.transient ?? [], limits);
      if (!route.withheld?.includes(draft.type)) this.#add(this.#stepsFor(draft, route));
    } catch (error) {
      this.#drop(channel, (error as Error).message);
      if (!(error instanceof RingcastError) || error.code === 'invalid_topic') return;
      const { stream, isSure } = streamOfRefused(arrival.payload, topic, route);
      this.#add(this.#guard.drop(topic, stream, isSure, error, arrival.key));
    }
  }

  #stepsFor(plain: Draft, { folding }: Mapping): Entering[] {
    const { stream, draft } = folded(plain, folding) ?? {};
    if (stream === undefined || draft === undefined) {
      const { topic, stream: tag } = plain;
      return tag ? this.#guard.pass({ topic, id: tag.id }, { draft: plain }) : [{ draft: plain }];
    }
    if (draft.data.length <= this.#context.shard.limits.maxMessageBytes)
      return this.#guard.pass(stream, { draft, plain });
    return apart(
      { draft, plain },
      new RingcastError('message_too_large', 'An event is too large for its stream'),
    );
  }

  #add(steps: readonly Entering[]): void {
    for (const entering of steps) {
      this.#queue.push(entering);
      this.#charge(entering, 1);
    }
    if (steps.length > 0) this.#draining ??= this.#drain();
  }

  async #drain(): Promise<void> {
    do {
      await this.#hold;
      const ahead = this.#queue.slice(0, BATCH_SIZE);
      const checkAt = ahead.findIndex(({ check }, index) => check && index > 0);
      const batch = this.#queue.splice(0, checkAt < 0 ? BATCH_SIZE : checkAt);
      let left = await this.#enter([...(await this.#checked(batch[0]!)), ...batch.slice(1)]);
      while (left.length > 0 && !this.#isClosed) left = await this.#enter(left);
      for (const entering of batch) this.#charge(entering, -1);
    } while (this.#queue.length > 0 && !this.#isClosed);
    this.#draining = undefined;
  }

  async #checked(entering: Entering): Promise<Entering[]> {
    if (entering.check === undefined) return [entering];
    for (; !this.#isClosed; await sleep(RETRY_MS)) {
      const steps = await entering.check().catch(() => undefined);
      if (steps) return steps;
    }
    return [];
  }

  /** Resolves to those that should be tried again. */
  async #enter(batch: readonly Entering[]): Promise<Entering[]> {
    const results = await Promise.all(
      batch.map(({ draft }) => announce(this.#context.shard, draft).catch((error: RingcastError) => error)),
    );
    const left = batch.flatMap((entering, index): Entering[] => {
      const result = results[index];
      const { draft, plain, isOurs } = entering;
      if (!(result instanceof RingcastError)) return [];
      if (result.code === 'unavailable') return [entering];
      if (plain) return result.code === 'stream_limit' ? apart({ draft, plain }, result) : [{ draft: plain }];
      if (!isOurs) this.#drop(draft.topic, result.message);
      if (result.code !== 'stream_limit') return [];
      const stream = { topic: draft.topic, id: draft.stream!.id };
      return [{ draft: failureIn(stream, result, draft.idempotencyKey), isOurs: true }];
    });
    const isAway = results.some((result) => result instanceof RingcastError && result.code === 'unavailable');
    if (isAway) await sleep(RETRY_MS);
    return left;
  }

  #charge({ draft, plain }: Entering, sign: 1 | -1): void {
    this.#queuedBytes += sign * (draft.data.length + (plain?.data.length ?? 0) + DRAFT_OVERHEAD_BYTES);
    this.#listener.setPaused(this.#queuedBytes > MAX_QUEUED_BYTES);
  }

  /** PUBLISH has no way to be refused, so the log is the only place to say it. */
  #drop(target: string, cause: string): void {
    const now = this.#context.shard.runtime.now();
    this.#dropped++;
    if (now - this.#warnedAt < WARNING_INTERVAL_MS) return;
    this.#warnedAt = now;
    this.#context.log.warn(
      { target: target.slice(0, 256), cause, droppedInAll: this.#dropped },
      'Redis ingress dropped a message',
    );
  }
}

/** An event that enters by itself is missing from its stream. That fails, unseen by the dialect, whose readers lack nothing. */
function apart({ draft, plain }: { draft: Draft; plain: Draft }, cause: RingcastError): Entering[] {
  const stream = { topic: draft.topic, id: draft.stream!.id };
  return [
    { draft: failureIn(stream, cause, `${draft.idempotencyKey}:${stream.id}`), isOurs: true },
    { draft: plain },
  ];
}
