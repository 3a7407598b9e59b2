import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const AUTHZ_DELAY_MS = 20;
const ANSWER = [
  { type: 'token', data: { content: 'Hello' } },
  { type: 'tool.call', data: { call_id: 'c', name: 'send_message', arguments: { text: 'Hello' } } },
];

/** The operator's side: a user owns the sessions that begin with its id, agents say hello, and events are taken. */
export async function startBackend(): Promise<string> {
  const server = createServer(async (request, response) => {
    const body = await text(request).catch(() => '{}');
    if (request.url === '/authz') {
      const { user_id: userId, id = '' } = JSON.parse(body) as Record<string, string>;
      await sleep(AUTHZ_DELAY_MS);
      response.end(JSON.stringify({ allow: id.startsWith(`${userId}-`) }));
    } else if (request.url === '/run') {
      response.setHeader('content-type', 'application/x-ndjson');
      response.end(ANSWER.map((line) => `${JSON.stringify(line)}\n`).join(''));
    } else {
      response.end();
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}
