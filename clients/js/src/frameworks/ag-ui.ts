import {
  HttpAgent,
  runHttpRequest,
  transformHttpEventStream,
  type HttpAgentConfig,
  type RunAgentInput,
} from '@ag-ui/client';
import { RingcastError } from '../error.ts';
import { startRun } from '../extras/runs.ts';
import type { Frame } from '../protocol.ts';
import type { PubSub } from '../pubsub.ts';
import { onAbort } from '../timing.ts';
import { chatTopic, type ChatTopicOption } from './chat-topic.ts';
import { readableOf } from './readable-stream.ts';
import { statusOf, streamEvents, type Framework } from './stream-events.ts';

export interface RingcastAgentConfig extends Omit<HttpAgentConfig, 'url'>, ChatTopicOption {
  client: PubSub;
  /** Your route, which pipes the run's events under its `runId`. Without it, Ringcast calls its `AGENT_URL`. */
  url?: string;
}

type Events = ReturnType<HttpAgent['run']>;
type Start = Pick<HttpAgent, 'threadId' | 'messages' | 'state'> & { id: string };

const AG_UI: Framework = {
  route: 'ag-ui',
  errorOf: (event) => (event.type === 'RUN_ERROR' ? `${event.code}: ${event.message}` : undefined),
  isLast: ({ type }) => type === 'RUN_FINISHED' || type === 'RUN_ERROR',
};

/**
 * An AG-UI agent whose runs go through a topic. `connectAgent` rejoins the run under way, `abortRun` stops it for
 * everyone, and `detachActiveRun` only stops reading.
 */
export class RingcastAgent extends HttpAgent {
  // No `#` fields: `clone` makes an object without calling the constructor.
  private client: PubSub;
  private naming: ChatTopicOption;
  private hangUp?: AbortController;
  /** A run that was read in part, and what the agent held before it. */
  private unfinished?: Start;

  constructor({ client, topic, url = '', ...config }: RingcastAgentConfig) {
    super({ ...config, url });
    this.client = client;
    this.naming = { topic };
  }

  override run(input: RunAgentInput): Events {
    return this.read(input, (topic) => this.start(topic, input));
  }

  override connectAgent(
    ...args: Parameters<HttpAgent['connectAgent']>
  ): ReturnType<HttpAgent['connectAgent']> {
    return this.detachActiveRun().then(async () => {
      this.abortController = new AbortController();
      await this.rewind();
      return super.connectAgent(...args);
    });
  }

  override async detachActiveRun(): Promise<void> {
    const { hangUp } = this;
    await super.detachActiveRun();
    hangUp?.abort();
  }

  override clone(): RingcastAgent {
    const { client, naming, unfinished } = this;
    return Object.assign(super.clone(), { client, naming, unfinished }) as unknown as RingcastAgent;
  }

  protected override connect(input: RunAgentInput): Events {
    return this.read(input, async (topic) => this.unfinished?.id ?? this.openRun(topic));
  }

  /** A run is replayed from its start, which would add its text to the part that the agent already holds. */
  private async rewind(): Promise<void> {
    const { unfinished, threadId } = this;
    const topic = chatTopic(threadId, this.naming);
    if (unfinished?.threadId === threadId && (await statusOf(this.client, { topic, id: unfinished.id }))) {
      this.setMessages(unfinished.messages);
      this.setState(unfinished.state);
    } else this.unfinished = undefined;
  }

  /** Resolves to the id of the run's stream. */
  private async start(topic: string, input: RunAgentInput): Promise<string> {
    if (!this.url) return (await startRun(this.client, topic, { input, agentId: this.agentId })).id;
    // With no signal: a stop has to reach the run, so it waits until the backend has taken it.
    const response = await this.fetch(this.url, { ...this.requestInit(input), signal: null });
    if (!response.ok) throw new Error(`HTTP ${response.status}: ${await response.text()}`);
    await response.body?.cancel();
    if (!response.headers.get('content-type')?.includes('event-stream')) return input.runId;
    throw new RingcastError(
      'invalid_request',
      `${this.url} must pipe its events to Ringcast, not return them`,
    );
  }

  /** A subscription with no position is given the streams that are open. */
  private async openRun(topic: string): Promise<string | undefined> {
    let newest: string | undefined;
    const subscription = await this.client.subscribe(topic, {
      presence: false,
      filter: { types: ['stream.start', 'stream.reset'] },
      onMessage: ({ data }) => (newest = data.stream_id),
    });
    subscription.unsubscribe();
    return newest;
  }

  /** Hands the events over as a response, so that this module needs no `rxjs` of its own. */
  private read({ threadId }: RunAgentInput, find: (topic: string) => Promise<string | undefined>): Events {
    const hangUp = (this.hangUp = new AbortController());
    const body = readableOf(this.relay(threadId, find, hangUp), () => hangUp.abort());
    return transformHttpEventStream(runHttpRequest(async () => new Response(body)));
  }

  private async *relay(
    threadId: string,
    find: (topic: string) => Promise<string | undefined>,
    hangUp: AbortController,
  ): AsyncGenerator<Uint8Array> {
    const { client, abortController } = this;
    const before = structuredClone({ threadId, messages: this.messages, state: this.state });
    const topic = chatTopic(threadId, this.naming);
    const id = await find(topic);
    if (id === undefined) return;
    const start = (this.unfinished = { ...before, id });
    const release = onAbort(abortController.signal, () =>
      client.cancel(topic, id).catch((error) => hangUp.abort(error)),
    );
    const encode = (event: Frame) => new TextEncoder().encode(`data: ${JSON.stringify(event)}\n\n`);
    try {
      for await (const event of streamEvents(client, AG_UI, { topic, id }, hangUp.signal)) {
        if (AG_UI.isLast(event) && this.unfinished === start) this.unfinished = undefined;
        yield encode(event);
      }
    } finally {
      release();
    }
  }
}
