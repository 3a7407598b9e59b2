// The server that most people write first: `ws`, a map of topics, and one send per subscriber.
import { WebSocketServer } from 'ws';

const subscribers = new Map();
const server = new WebSocketServer({ host: '127.0.0.1', port: Number(process.env.PORT) });

function subscribe(socket, topics) {
  for (const topic of topics) {
    if (!subscribers.has(topic)) subscribers.set(topic, new Set());
    subscribers.get(topic).add(socket);
  }
  socket.on('close', () => topics.forEach((topic) => subscribers.get(topic).delete(socket)));
  socket.send('subscribed');
}

server.on('connection', (socket) => {
  socket.on('error', () => socket.terminate());
  socket.on('message', (bytes) => {
    const { topic, subscribe: topics } = JSON.parse(bytes);
    if (topics) return subscribe(socket, topics);
    for (const subscriber of subscribers.get(topic) ?? []) subscriber.send(bytes, { binary: false });
  });
});
