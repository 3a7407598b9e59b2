/* global Bun */
const server = Bun.serve({
  hostname: '127.0.0.1',
  port: Number(process.env.PORT),
  fetch: (request) => (server.upgrade(request) ? undefined : new Response('ok')),
  websocket: {
    perMessageDeflate: false,
    message(socket, text) {
      const { topic, subscribe: topics } = JSON.parse(text);
      if (!topics) return void server.publish(topic, text);
      for (const name of topics) socket.subscribe(name);
      socket.send('subscribed');
    },
  },
});
