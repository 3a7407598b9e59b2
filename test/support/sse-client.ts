import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { createParser } from 'eventsource-parser';
import { Inbox } from './inbox.ts';

export interface SseEvent {
  event: string;
  id: string | undefined;
  text: string;
  data: any;
}

/** A raw SSE reader that does not reconnect. */
export class SseClient {
  readonly response: IncomingMessage;
  readonly events = new Inbox<SseEvent>();
  readonly comments = new Inbox<string>();
  readonly closed: Promise<void>;
  lastEventId: string | undefined;

  constructor(response: IncomingMessage) {
    this.response = response;
    const parser = createParser({
      onEvent: ({ event = 'message', id, data: text }) => {
        this.lastEventId = id ?? this.lastEventId;
        this.events.push({ event, id, text, data: text === '[DONE]' ? text : JSON.parse(text) });
      },
      onComment: (comment) => this.comments.push(comment),
    });
    response
      .setEncoding('utf8')
      .on('data', (chunk) => parser.feed(chunk))
      .on('error', () => {});
    this.closed = new Promise((resolve) => response.on('close', resolve));
  }

  static async open(url: string, token?: string, headers: Record<string, string> = {}): Promise<SseClient> {
    const request = get(url, {
      agent: false,
      headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
    });
    const [response] = await once(request, 'response');
    request.on('error', () => {});
    return new SseClient(response);
  }

  /** The envelopes so far, less those about presence. */
  get messages(): any[] {
    return this.events.all
      .filter(({ event, data }) => event === 'message' && !data.type.startsWith('presence.'))
      .map(({ data }) => data);
  }

  /** The data of the next event of a name. */
  async next(name: string): Promise<any> {
    return (await this.events.take(({ event }) => event === name, `a ${name} event`)).data;
  }

  /** The next envelope of a type; with none, the next that is not about presence. */
  async message(type?: string): Promise<any> {
    const matches = (found: string) => (type ? found === type : !found.startsWith('presence.'));
    return (
      await this.events.take(
        ({ event, data }) => event === 'message' && matches(data.type),
        `a ${type ?? ''} message`,
      )
    ).data;
  }

  async close(): Promise<void> {
    this.response.destroy();
    await this.closed;
  }
}
