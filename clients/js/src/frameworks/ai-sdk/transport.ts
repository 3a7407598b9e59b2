import {
  DefaultChatTransport,
  type ChatTransport,
  type HttpChatTransportInitOptions,
  type UIMessage,
  type UIMessageChunk,
} from 'ai';
import { RingcastError } from '../../error.ts';
import type { PubSub } from '../../pubsub.ts';
import { onAbort } from '../../timing.ts';
import { chatTopic, type ChatTopicOption } from '../chat-topic.ts';
import { statusOf } from '../stream-events.ts';
import { TURNS, turnIn, type KnownTurn } from './announcements.ts';
import { chunksOf, readAnswer } from './answer-chunks.ts';
import { Follower, type FollowedChat, type FollowOptions } from './follower.ts';
import { Reading } from './reading.ts';
import { continuationId, continuedBy, turnOf, type Turn } from './turn.ts';

/** How to call your route, as for `DefaultChatTransport`, and where its answers go. */
export interface ChatTransportOptions<Message extends UIMessage = UIMessage>
  extends Omit<HttpChatTransportInitOptions<Message>, 'prepareReconnectToStreamRequest'>, ChatTopicOption {}

type Sending<Message extends UIMessage> = Parameters<ChatTransport<Message>['sendMessages']>[0];
type Resuming = Parameters<ChatTransport<UIMessage>['reconnectToStream']>[0];

/** Posts a chat's turns to a route that calls `streamChat`, and reads their answers from Ringcast. */
export class RingcastChatTransport<Message extends UIMessage = UIMessage> implements ChatTransport<Message> {
  readonly resumeStreamIsReplay = true;
  #client: PubSub;
  #options: () => ChatTransportOptions<Message>;
  #readings = new Map<string, Reading>();
  #followers = new Map<string, Follower<Message>>();
  #lastStreamId = '';
  /** The answer that was running when its chat was last hidden. Shown again, the chat may hold a part of it. */
  #letGo?: string;

  /** `options` may be a function, which is asked at each use. */
  constructor(
    client: PubSub,
    options: ChatTransportOptions<Message> | (() => ChatTransportOptions<Message>) = {},
  ) {
    this.#client = client;
    this.#options = typeof options === 'function' ? options : () => options;
  }

  /**
   * Keeps a chat up to date with its topic: the answer under way, and turns from other tabs and devices.
   * Returns the way to stop following, which leaves the model running.
   */
  follow(chat: FollowedChat<Message>, options: FollowOptions<Message> = {}): () => void {
    const { id } = chat;
    const reading = () => this.#readings.get(id);
    const follower = new Follower(this.#client, this.#topicOf(id), chat, reading, options);
    this.#followers.get(id)?.close();
    this.#followers.set(id, follower);
    follower.start(this.#letGo);
    return () => {
      follower.close();
      if (this.#followers.get(id) !== follower) return;
      this.#followers.delete(id);
      this.#letGo = reading()?.streamId ?? this.#letGo;
      reading()?.release();
    };
  }

  /** Stops the answer under way for everyone. Unlike the chat's own `stop`, it goes on reading to the last word. */
  async stop(chatId: string): Promise<void> {
    const reading = this.#readings.get(chatId);
    await Promise.race([reading?.cancel().then(() => reading.done), reading?.done]);
  }

  async sendMessages(sending: Sending<Message>): Promise<ReadableStream<UIMessageChunk>> {
    const { chatId, abortSignal } = sending;
    const follower = this.#followers.get(chatId);
    const joined = follower?.takeJoining();
    if (joined) return this.#read(chatId, joined, abortSignal);

    // The new turn takes the place of any answer that is still running.
    this.stop(chatId).catch(() => {});
    const turn = turnOf({ ...sending, streamId: this.#streamIdFor(continuedBy(sending)) });
    follower?.sending(turn);
    const accepted = this.#post(sending, turn.streamId).then(
      (isRepeat) => {
        follower?.subscribe();
        // Another tab has continued the message first, perhaps with another reply to an approval.
        if (isRepeat) follower?.rejoin(turn.streamId);
      },
      (error) => {
        // It may be only the response that was lost.
        follower?.rejoin(turn.streamId);
        throw error;
      },
    );
    accepted.catch(() => {});
    return this.#read(chatId, turn, abortSignal, { accepted });
  }

  async reconnectToStream({ chatId, abortSignal }: Resuming): Promise<ReadableStream<UIMessageChunk> | null> {
    const follower = this.#followers.get(chatId);
    const joined = follower?.takeJoining();
    if (joined) return this.#read(chatId, joined, abortSignal);

    const earlier = this.#readings.get(chatId);
    earlier?.release();
    if (follower) {
      follower.retry(earlier?.streamId);
      return null;
    }
    const turn = await this.#openTurn(this.#topicOf(chatId), abortSignal);
    if (!turn || abortSignal?.aborted || this.#followers.has(chatId)) return null;
    const continued = turn.continues === undefined ? undefined : turn.message;
    return this.#read(chatId, turn, abortSignal, { continued });
  }

  #topicOf(chatId: string): string {
    return chatTopic(chatId, this.#options());
  }

  /** A new answer's stream has the id of its message. A continuation that is tried again needs a fresh one. */
  #streamIdFor(continued: Message | undefined): string {
    if (!continued) return uuid();
    const prefix = continuationId(continued);
    const tries = this.#lastStreamId.startsWith(prefix) ? Number(this.#lastStreamId.slice(prefix.length)) : 0;
    return prefix + (tries + 1);
  }

  /** Resolves to whether the backend already had the turn. */
  async #post(sending: Sending<Message>, streamId: string): Promise<boolean> {
    const options = this.#options();
    let status = 0;
    const route = new DefaultChatTransport<Message>({
      ...options,
      async fetch(url, init) {
        const body = JSON.stringify({ ...JSON.parse(init!.body as string), streamId });
        const response = await (options.fetch ?? fetch)(url, { ...init, body });
        ({ status } = response);
        if (!response.ok) return response;
        if ((await response.json().catch(() => {}))?.streamId === streamId) return new Response('');
        throw new RingcastError('invalid_request', `${url} must answer with the response of streamChat`);
      },
    });
    // With no signal: a turn that has been sent stands, even if the user goes elsewhere at once.
    await route.sendMessages({ ...sending, abortSignal: undefined });
    return status === 200;
  }

  async #openTurn(topic: string, signal: AbortSignal | undefined): Promise<Turn<Message> | undefined> {
    let latest: KnownTurn<Message> | undefined;
    const subscription = await this.#client.subscribe(topic, {
      ...TURNS,
      signal,
      onMessage(message) {
        const turn = turnIn<Message>(message);
        if (turn && turn.streamId !== latest?.streamId) latest = turn;
      },
    });
    subscription.unsubscribe();
    if (!latest) return undefined;
    const status = await statusOf(this.#client, { topic, id: latest.streamId }, signal);
    // A stream opens just after its turn is announced.
    if (status !== undefined && status !== 'streaming') return undefined;
    return { answerId: latest.streamId, after: null, ...latest };
  }

  #read(
    chatId: string,
    turn: Turn<Message>,
    abortSignal: AbortSignal | undefined,
    { accepted = Promise.resolve(), continued }: { accepted?: Promise<void>; continued?: Message } = {},
  ): ReadableStream<UIMessageChunk> {
    const [client, topic, { streamId }] = [this.#client, this.#topicOf(chatId), turn];
    const reading = new Reading(client, topic, streamId, accepted, async function* (signal) {
      if (continued) yield* chunksOf(continued) as Iterable<UIMessageChunk>;
      yield* readAnswer(client, topic, turn, signal);
    });
    this.#readings.get(chatId)?.release();
    this.#readings.set(chatId, reading);
    this.#lastStreamId = streamId;
    this.#letGo = undefined;
    void reading.done.then((error) => {
      if (this.#readings.get(chatId) === reading) this.#readings.delete(chatId);
      if (error) this.#followers.get(chatId)?.brokeOff(streamId, error);
    });
    // A chat also aborts when it is unmounted or resumed. Then it releases the reading in the same tick.
    onAbort(abortSignal, () =>
      queueMicrotask(() => reading.released || this.#stopAfterAbort(chatId, reading)),
    );
    return reading.stream;
  }

  /** The chat has frozen its message where it was, which may be a few words short of what is saved. */
  async #stopAfterAbort(chatId: string, reading: Reading): Promise<void> {
    reading.release();
    await reading.cancel().catch((error) => this.#followers.get(chatId)?.report(error));
    this.#followers.get(chatId)?.rejoin(reading.streamId);
  }
}

/** `crypto.randomUUID` is missing from pages served over plain HTTP. */
function uuid(): string {
  const digit = () => crypto.getRandomValues(new Uint8Array(1))[0]! & 15;
  return 'xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx'.replace(/x/g, () => digit().toString(16));
}
