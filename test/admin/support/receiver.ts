import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import type { TestContext } from 'node:test';
import { Webhook } from 'standardwebhooks';
import { Inbox } from '../../support/inbox.ts';

const SECRET = `whsec_${Buffer.from('a-key-for-webhook-tests').toString('base64')}`;

/** A backend that verifies webhooks with the standard's own library. */
export class Receiver {
  readonly attempts = new Inbox<any>();
  readonly accepted = new Inbox<any>();
  /** The status to answer with; nothing for no answer. */
  answer: (event: any, response: ServerResponse) => number | undefined = () => 204;
  url = '';

  static async start(t: TestContext): Promise<Receiver> {
    const receiver = new Receiver();
    const server = createServer(async (request, response) => {
      const event: any = new Webhook(SECRET).verify(await text(request), request.headers as any);
      const status = receiver.answer(event, response);
      receiver.attempts.push({ ...event, headers: request.headers, path: request.url, at: Date.now() });
      if (status !== undefined && status < 300) receiver.accepted.push(event);
      if (status !== undefined) response.writeHead(status).end();
    }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    t.after(() => server.close().closeAllConnections());
    receiver.url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/hook`;
    return receiver;
  }

  get options() {
    return { webhookUrl: this.url, webhookSecret: SECRET };
  }

  get environment() {
    return { WEBHOOK_URL: this.url, WEBHOOK_SECRET: SECRET };
  }

  next(type: string, topic: string): Promise<any> {
    return this.accepted.take(
      (event) => event.type === type && event.data.topic === topic,
      `${type} of ${topic}`,
    );
  }

  typesOf(topic: string): string[] {
    return this.accepted.all.filter(({ data }) => data.topic === topic).map(({ type }) => type);
  }
}
