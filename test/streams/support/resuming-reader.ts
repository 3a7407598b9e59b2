import { get } from 'node:http';
import { createParser } from 'eventsource-parser';
import { WebSocket } from 'ws';
import { Inbox } from '../../support/inbox.ts';
import { serviceToken } from '../../support/server.ts';

export interface ReaderOptions {
  readonly transport: 'ws' | 'sse';
  readonly port: number;
  readonly topics: string[];
  readonly throttleMs?: number;
}

/** A reader that follows the documented rules for resuming, and removes no repeats. */
export class ResumingReader {
  readonly messages = new Inbox<any>();
  readonly subscriptions = new Inbox<any>();
  /** Gaps and errors. */
  readonly complaints: unknown[] = [];
  link!: { pause(): void; resume(): void; cut(): void };
  readonly #options: ReaderOptions;
  #positions: Record<string, object> = {};
  #lastEventId = '';
  #closed = false;

  constructor(options: ReaderOptions) {
    this.#options = options;
    this.#connect();
  }

  close(): void {
    this.#closed = true;
    this.link.cut();
  }

  #connect(): void {
    if (this.#closed) return;
    if (this.#options.transport === 'ws') this.#openSocket();
    else this.#openEvents();
  }

  #openSocket(): void {
    const { port, topics, throttleMs } = this.#options;
    const socket = new WebSocket(`ws://127.0.0.1:${port}/ws?token=${serviceToken}`);
    this.link = { pause: () => socket.pause(), resume: () => socket.resume(), cut: () => socket.terminate() };
    socket.on('error', () => {}).on('close', () => this.#connect());
    socket.on('open', () => {
      socket.send(
        JSON.stringify({
          type: 'subscribe',
          topics,
          since: 0,
          presence: false,
          resume: this.#positions,
          throttle_ms: throttleMs,
        }),
      );
    });
    socket.on('message', (text) => {
      const frame = JSON.parse(String(text));
      this.#receive(frame.type, frame);
    });
  }

  #openEvents(): void {
    const { port, topics, throttleMs = 0 } = this.#options;
    const path = `/v1/subscribe?topics=${topics}&since=0&presence=false&throttle_ms=${throttleMs}&token=${serviceToken}`;
    const headers = this.#lastEventId ? { 'last-event-id': this.#lastEventId } : {};
    const request = get({ host: '127.0.0.1', port, path, headers, agent: false });
    const parser = createParser({
      onEvent: ({ event, id, data }) => {
        this.#lastEventId = id ?? this.#lastEventId;
        this.#receive(event, JSON.parse(data));
      },
    });
    this.link = { pause() {}, resume() {}, cut: () => request.destroy() };
    let source: NodeJS.EventEmitter = request;
    request.on('error', () => {}).on('close', () => source === request && this.#connect());
    request.on('response', (response) => {
      source = response.setEncoding('utf8').on('data', (text) => parser.feed(text));
      source.on('error', () => {}).on('close', () => this.#connect());
      this.link = { ...this.link, pause: () => response.pause(), resume: () => response.resume() };
    });
  }

  #receive(kind: string | undefined, body: any): void {
    if (kind === 'gap' || kind === 'error' || body.gaps?.length > 0) this.complaints.push(body.gaps ?? body);
    if (kind === 'subscribed') {
      for (const message of body.history) this.messages.push(message);
      this.#positions = body.positions;
      this.subscriptions.push(body.positions);
    } else if (kind === 'message' && body.offset !== undefined) {
      this.#positions[body.topic] = { epoch: body.epoch, offset: body.offset, partial: body.partial };
      this.messages.push(body);
    }
  }
}
