import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import type { TestContext } from 'node:test';
import { Inbox } from '../support/inbox.ts';

/** An OpenAI-compatible server whose answers the test writes. */
export async function startProvider(t: TestContext) {
  const calls = new Inbox<{ request: IncomingMessage; body: any; response: ServerResponse }>();
  const server = createServer(async (request, response) =>
    calls.push({ request, body: await json(request), response }),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const close = () => server.close().closeAllConnections();
  t.after(close);
  async function nextCall() {
    const call = await calls.take(() => true);
    const say = (content: string) =>
      call.response.write(`data: ${JSON.stringify({ choices: [{ index: 0, delta: { content } }] })}\n\n`);
    return { ...call, say };
  }
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1/`, nextCall, close };
}
