import { RingcastError, errorFrom } from '../error.ts';
import { idempotencyKey } from '../idempotency.ts';
import type { OutgoingMessage, Receipt, Untyped } from '../protocol.ts';
import type { PubSub } from '../pubsub.ts';
import { topicSegment } from '../topic.ts';

export interface UserEventOptions {
  channels?: string[];
  headers?: Record<string, string>;
}

/** Some messages of a commit were refused. The others were published. */
export class BatchError extends RingcastError {
  results: (Receipt | RingcastError)[];

  constructor(first: RingcastError, results: (Receipt | RingcastError)[]) {
    super(first.code, first.message, first.retryAfterMs);
    this.results = results;
  }
}

/** Collects messages, and sends them only on commit. */
export class Batch {
  #client: PubSub;
  #messages: object[] = [];
  #open = true;

  constructor(client: PubSub) {
    this.#client = client;
  }

  publish(topic: string, { idempotencyKey: key = idempotencyKey(), ...message }: OutgoingMessage): void {
    if (!this.#open) throw new RingcastError('closed', 'The batch has been committed or rolled back');
    this.#messages.push(JSON.parse(JSON.stringify({ ...message, topic, idempotency_key: key })));
  }

  /** An event of the event-bus dialect. It is one message, however many channels it names. */
  userEvent(
    userId: string,
    event: string,
    body: unknown,
    { channels = [], headers }: UserEventOptions = {},
  ): void {
    this.publish(`user.${topicSegment(userId)}.events`, { type: event, data: { channels, headers, body } });
  }

  /** The user event `resource:action`, in the dialect's usual body. */
  resourceEvent(
    userId: string,
    resource: string,
    action: string,
    data: unknown,
    options: UserEventOptions = {},
  ): void {
    const metadata = { channels: options.channels ?? [] };
    this.userEvent(userId, `${resource}:${action}`, { resource, action, data, metadata }, options);
  }

  rollback(): void {
    this.#open = false;
    this.#messages = [];
  }

  /** Safe to call again after a failure: what has landed does not land twice. */
  async commit({ signal }: { signal?: AbortSignal } = {}): Promise<Receipt[]> {
    this.#open = false;
    if (!this.#messages.length) return [];
    const reply = await this.#client.request('POST', '/v1/messages', {
      body: { messages: this.#messages },
      signal,
    });
    const results: Untyped[] = reply.results.map((result: Untyped) =>
      result.code ? errorFrom(result) : result,
    );
    const refused = results.find((result) => result instanceof RingcastError);
    if (refused) throw new BatchError(refused, results);
    this.#messages = [];
    return results;
  }
}

/** Commits what `work` collected if it returns, and sends nothing if it throws. */
export async function transaction<Result>(
  client: PubSub,
  work: (batch: Batch) => Result | Promise<Result>,
): Promise<Result> {
  const batch = new Batch(client);
  let result: Result;
  try {
    result = await work(batch);
  } catch (error) {
    batch.rollback();
    throw error;
  }
  await batch.commit();
  return result;
}
