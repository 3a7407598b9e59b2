// The least that Node can do with an answer: write each request's body to its one reader.
import { createServer } from 'node:http';

const readers = new Map();

createServer({ requestTimeout: 0 }, (request, response) => {
  if (request.url === '/healthz') return void response.end();
  if (request.method === 'GET') {
    readers.set(request.url, response);
    return void response.writeHead(200, { 'Content-Type': 'text/event-stream' }).write(': subscribed\n\n');
  }
  const reader = readers.get(request.url);
  request.on('data', (chunk) => reader.write(chunk));
}).listen(Number(process.env.PORT), '127.0.0.1');
