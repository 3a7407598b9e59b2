import { randomUUID } from 'node:crypto';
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
    const send = (delta: object, finish_reason?: string) => {
      const chunk = {
        id: 'c',
        object: 'chat.completion.chunk',
        choices: [{ index: 0, delta, finish_reason }],
      };
      call.response.write(`data: ${JSON.stringify(chunk)}\n\n`);
    };
    function finish(name?: string, input?: object) {
      const tool = { name, arguments: JSON.stringify(input) };
      if (name) send({ tool_calls: [{ index: 0, id: randomUUID(), type: 'function', function: tool }] });
      send({}, name ? 'tool_calls' : 'stop');
      call.response.end('data: [DONE]\n\n');
    }
    return { ...call, say: (content: string) => send({ content }), finish };
  }
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1/`, nextCall, close };
}
