import { createServer } from 'node:http';
import { Server } from 'socket.io';

const http = createServer((_request, response) => response.end('ok'));
const io = new Server(http, { transports: ['websocket'], perMessageDeflate: false, serveClient: false });

if (process.env.REDIS_URL) {
  const [{ createAdapter }, { Redis }] = await Promise.all([
    import('@socket.io/redis-adapter'),
    import('ioredis'),
  ]);
  io.adapter(createAdapter(new Redis(process.env.REDIS_URL), new Redis(process.env.REDIS_URL)));
}

// The upgrade request is of no further use, and dropping it saves memory per connection.
io.engine.on('connection', (connection) => (connection.request = null));

io.on('connection', (socket) => {
  socket.on('subscribe', (topics, acknowledge) => {
    socket.join(topics);
    acknowledge();
  });
  socket.on('publish', (topic, data) => io.to(topic).emit('message', topic, data));
});

http.listen(Number(process.env.PORT), '127.0.0.1');
