import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';

/** The backend behind runs. A request that mentions "later" is left to a worker; "stall" gets half an answer. */
export async function startAgent() {
  const server = createServer(async (request, response) => {
    const asked = JSON.stringify(JSON.parse(await text(request)).input);
    if (asked.includes('later')) return response.writeHead(202).end();
    response.write('So far');
    if (!asked.includes('stall')) response.end(', so good');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    close: () => void server.close().closeAllConnections(),
  };
}
