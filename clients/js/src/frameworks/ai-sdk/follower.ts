import type { UIMessage } from 'ai';
import { notify, RingcastError } from '../../error.ts';
import type { Message } from '../../protocol.ts';
import type { PubSub } from '../../pubsub.ts';
import type { Subscription } from '../../subscription/subscription.ts';
import { pause } from '../../timing.ts';
import { statusOf } from '../stream-events.ts';
import { TURNS, turnIn, type KnownTurn } from './announcements.ts';
import type { Reading } from './reading.ts';
import { beginTurn, inferTurn, unansweredTurns, type Turn } from './turn.ts';

/** What `useChat` returns, or a `Chat` of any of the AI SDK's frameworks. */
export interface FollowedChat<Chat extends UIMessage> {
  readonly id: string;
  messages: Chat[];
  setMessages?(change: (messages: Chat[]) => Chat[]): void;
  sendMessage(): Promise<void>;
  resumeStream(): Promise<void>;
  clearError(): void;
}

export interface FollowOptions<Chat extends UIMessage> {
  /** Fetches the saved chat, when the topic cannot bring this one up to date. */
  loadMessages?(): Promise<Chat[]>;
  /** The chat can no longer be kept up to date, or with no error, it can again. */
  onTrouble?(error: Error | undefined): void;
}

const MAX_TURNS = 200;

/** Brings a topic's turns into a chat, one at a time and in the topic's order. */
export class Follower<Chat extends UIMessage> {
  #client: PubSub;
  #topic: string;
  #chat: FollowedChat<Chat>;
  #reading: () => Reading | undefined;
  #options: FollowOptions<Chat>;
  #closed = new AbortController();
  #subscription?: Subscription;
  #confirmed = false;
  #working = false;
  #turns: KnownTurn<Chat>[] = [];
  /** The turns that came from the topic's history, which may be older than the saved chat. */
  #replayed = new WeakSet<KnownTurn<Chat>>();
  /** The turns that the chat has yet to show. Absent when that has to be worked out from its messages. */
  #queue?: KnownTurn<Chat>[];
  /** `due` when turns were missed; `done` until the next turn, so that a misfit is not loaded for ever. */
  #load?: 'due' | 'done';
  /** This chat's own turn, until its announcement comes back. */
  #sent?: Turn<Chat>;
  #joining?: Turn<Chat>;
  /** The stream that the chat may hold only a part of. */
  #unfinished?: string;

  constructor(
    client: PubSub,
    topic: string,
    chat: FollowedChat<Chat>,
    reading: () => Reading | undefined,
    options: FollowOptions<Chat>,
  ) {
    this.#client = client;
    this.#topic = topic;
    this.#chat = chat;
    this.#reading = reading;
    this.#options = options;
  }

  start(unfinished: string | undefined): void {
    this.#unfinished = unfinished;
    const release = this.#client.onState((state) => state === 'connected' && this.retry());
    this.#closed.signal.addEventListener('abort', release);
    this.subscribe();
  }

  close(): void {
    this.#closed.abort();
  }

  /** Also called after each send: a new chat's topic is refused until its first turn has created it. */
  subscribe(): void {
    if (this.#subscription || this.#closed.signal.aborted) return;
    const subscription = (this.#subscription = this.#client.watch(this.#topic, {
      ...TURNS,
      signal: this.#closed.signal,
      onMessage: (message) => this.#receive(message),
      onGap: () => this.#confirmed && this.#missedTurns(),
      onEnd: (error) => {
        this.#subscription = undefined;
        const isUnborn = error?.code === 'forbidden' && !this.#confirmed && this.#turns.length === 0;
        this.#confirmed = false;
        if (error && !(isUnborn && (this.#sent || this.#messages().length === 0))) this.report(error);
      },
    }));
    subscription.ready.then(
      () => {
        this.#confirmed = true;
        this.#queue = undefined;
        this.report(undefined);
        this.retry();
      },
      () => {},
    );
  }

  report(error: Error | undefined): void {
    if (!this.#closed.signal.aborted) notify(this.#options.onTrouble, error);
  }

  /** The chat is sending a turn of its own, which replaces any that it has not shown yet. */
  sending(turn: Turn<Chat>): void {
    this.#sent = turn;
    this.#queue &&= [];
    this.#unfinished = undefined;
  }

  /** The turn that the chat is asking its transport for on this follower's behalf. */
  takeJoining(): Turn<Chat> | undefined {
    const turn = this.#joining;
    this.#joining = undefined;
    return turn;
  }

  /** Reads a turn again from its start, unless the chat has gone on. One that is not known yet comes by itself. */
  rejoin(streamId: string): void {
    if (this.#sent?.streamId === streamId) this.#sent = undefined;
    const latest = this.#turns.at(-1);
    if (this.#sent || latest?.streamId !== streamId) return;
    this.#queue ??= unansweredTurns(this.#turns, this.#messages());
    if (!this.#queue.includes(latest)) this.#queue.push(latest);
    void this.#work();
  }

  /** The answer could not be read to its end. Unless it was restarted, it waits for the next connection. */
  brokeOff(streamId: string, error: unknown): void {
    this.#unfinished = streamId;
    if ((error as RingcastError).code === 'stream_superseded') this.retry();
  }

  retry(streamId = this.#unfinished): void {
    if (!this.#confirmed) return;
    this.#unfinished = undefined;
    if (streamId !== undefined) this.rejoin(streamId);
    void this.#work();
  }

  #receive(message: Message): void {
    const turn = turnIn<Chat>(message);
    if (!turn) return;
    const { streamId } = turn;
    if (this.#turns.some((known) => known.streamId === streamId)) {
      if (message.type !== 'stream.reset' || !this.#confirmed) return;
      if (this.#reading()?.streamId === streamId) this.#reading()!.release();
      return this.rejoin(streamId);
    }
    const own = this.#sent?.streamId === streamId ? this.#sent : undefined;
    this.#turns = [...this.#turns.slice(1 - MAX_TURNS), 'after' in turn ? turn : (own ?? turn)];
    if (own) {
      this.#sent = undefined;
      this.#queue &&= [];
    } else if (this.#confirmed) {
      if (this.#load === 'done') this.#load = undefined;
      if ('omitted' in turn) this.#load = 'due';
      this.#queue &&= [...this.#queue.slice(1 - MAX_TURNS), turn];
      void this.#work();
    } else this.#replayed.add(turn);
  }

  /** Of the turns before a gap, any but the one in hand may since have been edited away. */
  #missedTurns(): void {
    const inHand = this.#reading()?.streamId ?? this.#unfinished ?? this.#queue?.at(-1)?.streamId;
    this.#turns = this.#turns.filter(({ streamId }) => streamId === inHand);
    if (this.#options.loadMessages) this.#load = 'due';
    void this.#work();
  }

  async #work(): Promise<void> {
    if (this.#working) return;
    this.#working = true;
    const { signal } = this.#closed;
    try {
      while (this.#confirmed && (this.#load === 'due' || this.#queue?.length !== 0)) {
        await this.#reading()?.done;
        // The chat has yet to settle its status, and to send again if it does that by itself.
        await pause(0, signal);
        if (signal.aborted) return;
        if (!this.#reading()) await this.#step();
      }
    } catch (error) {
      this.report(error as Error);
    } finally {
      this.#working = false;
    }
  }

  async #step(): Promise<void> {
    if (this.#load === 'due') return this.#loadMessages();
    const queue = (this.#queue ??= unansweredTurns(this.#turns, this.#messages()));
    const [next] = queue;
    if (!next) return;
    const turn = 'after' in next ? await this.#unlessDeleted(next) : await this.#infer(next.streamId);
    if (this.#queue?.[0] !== next || this.#closed.signal.aborted) return;
    const messages = turn && beginTurn(turn, this.#messages());
    if (turn && !messages) {
      if (this.#load === 'done') throw outOfDate();
      this.#load = 'due';
      return;
    }
    this.#queue.shift();
    if (turn && messages) this.#join(turn, messages);
  }

  /** A turn is saved before it is announced, so the application has deleted an ended one that is not saved now. */
  async #unlessDeleted(turn: Turn<Chat>): Promise<Turn<Chat> | undefined> {
    const isIn = (messages: Chat[]) => messages.some(({ id }) => id === (turn.message?.id ?? turn.after));
    if (!this.#options.loadMessages || !this.#replayed.has(turn) || isIn(this.#messages())) return turn;
    const stream = { topic: this.#topic, id: turn.streamId };
    if ((await statusOf(this.#client, stream, this.#closed.signal)) === 'streaming') return turn;
    return isIn(await this.#options.loadMessages()) ? turn : undefined;
  }

  /** An unannounced stream that has ended belongs in the chat only if a question is waiting for it. */
  async #infer(streamId: string): Promise<Turn<Chat> | undefined> {
    const status = await statusOf(this.#client, { topic: this.#topic, id: streamId }, this.#closed.signal);
    const messages = this.#messages();
    const isAwaited = messages.at(-1)?.role === 'user' || messages.at(-1)?.id === streamId;
    return status === 'streaming' || (status && isAwaited) ? inferTurn(streamId, messages) : undefined;
  }

  #join(turn: Turn<Chat>, messages: Chat[]): void {
    this.#turns = this.#turns.map((known) => (known.streamId === turn.streamId ? turn : known));
    this.#messages(() => messages);
    this.#joining = turn;
    this.report(undefined);
    // Only a send starts from the message that the chat holds. The transport posts nothing for it.
    void (turn.continues === undefined ? this.#chat.resumeStream() : this.#chat.sendMessage());
  }

  async #loadMessages(): Promise<void> {
    const before = this.#messages().at(-1);
    const saved = await this.#options.loadMessages?.();
    if (!saved) {
      this.#load = undefined;
      this.#queue = [];
      throw outOfDate();
    }
    if (this.#closed.signal.aborted || this.#reading() || this.#messages().at(-1) !== before) return;
    this.#messages(() => saved);
    this.#chat.clearError();
    this.#load = 'done';
    this.#queue = undefined;
    this.report(undefined);
  }

  /** The `messages` that `useChat` returned are those of one render. Its updater is given the present ones. */
  #messages(change = (messages: Chat[]) => messages): Chat[] {
    const chat = this.#chat;
    let messages = chat.messages;
    if (chat.setMessages) chat.setMessages((present) => (messages = change(present)));
    else chat.messages = messages = change(messages);
    return messages;
  }
}

function outOfDate(): RingcastError {
  return new RingcastError('not_found', 'This chat has missed messages. Reload it, or pass loadMessages');
}
