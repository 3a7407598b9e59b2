// An application's backend. A request has it fetch answers from the provider, and is answered when they have ended.
import { createServer } from 'node:http';
import { PubSub } from '@ringcast/client';
import { topicName } from '../load/shape.ts';

const { PORT, PROVIDER_URL, RINGCAST_URL, RINGCAST_TOKEN } = process.env;
const client = RINGCAST_URL ? new PubSub({ url: RINGCAST_URL, token: RINGCAST_TOKEN }) : undefined;

/** Resolves with how it ended. */
async function carry(answer) {
  const response = await fetch(`${PROVIDER_URL}/${answer}`);
  if (client) return (await client.pipe(topicName(answer), response)).status;
  const reader = response.body.getReader();
  while (!(await reader.read()).done);
  return 'completed';
}

createServer(async (request, response) => {
  const answers = Number(request.url.slice(1)) || 0;
  const endings = await Promise.all(
    Array.from({ length: answers }, (_, answer) => carry(answer).catch(String)),
  );
  response.end(endings.find((ending) => ending !== 'completed'));
}).listen(Number(PORT), '127.0.0.1');
