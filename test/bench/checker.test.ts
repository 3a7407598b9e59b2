import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { WebSocketServer } from 'ws';
import { Generator } from '../../bench/load/generator.ts';
import { faultsOf, passed } from '../../bench/load/step.ts';
import { relayDialect } from '../../bench/peers/scripted.ts';

/** Sends 40 messages through a relay in which `deliver` decides what the first subscriber gets. */
async function loadRelay(t, deliver, shape = { topics: 2, subscribers: 4 }) {
  const subscribers = [];
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  let count = 0;
  server.on('connection', (socket) =>
    socket.on('message', (bytes) => {
      const { topic, subscribe } = JSON.parse(bytes);
      if (subscribe) {
        subscribers.push({ socket, topics: subscribe });
        return socket.send('subscribed');
      }
      for (const subscriber of subscribers.filter(({ topics }) => topics.includes(topic))) {
        if (subscriber !== subscribers[0]) subscriber.socket.send(bytes);
        else deliver({ index: count++, bytes, socket: subscriber.socket, subscribers });
      }
    }),
  );
  await once(server, 'listening');
  const generator = new Generator(shape, () => 0);
  t.after(() => {
    generator.close();
    server.close();
  });
  const dialect = relayDialect(new URL(`ws://127.0.0.1:${server.address().port}`));
  await generator.subscribe(dialect);
  await generator.openPublishers(dialect);
  return generator.step({ rate: 400 * Math.max(1, shape.subscribers / shape.topics), seconds: 0.1 });
}

test('a faithful server has no faults, and every delivery is counted', async (t) => {
  const step = await loadRelay(t, ({ socket, bytes }) => socket.send(bytes));
  assert.deepEqual(faultsOf(step), []);
  assert.equal(step.delivered, 80);
});

for (const [place, lostIndex] of [
  ['in the middle', 5],
  ['at the very end', 19],
]) {
  test(`one message lost ${place}, for one subscriber, fails the step`, async (t) => {
    const step = await loadRelay(t, ({ socket, bytes, index }) => index === lostIndex || socket.send(bytes));
    assert.deepEqual(faultsOf(step), ['1 lost']);
    assert.equal(passed(step), false);
  });
}

test('a repeat is caught, and does not hide a loss', async (t) => {
  const step = await loadRelay(t, ({ socket, bytes, index }) => {
    if (index !== 9) socket.send(bytes);
    if (index === 3) socket.send(bytes);
  });
  assert.deepEqual(faultsOf(step), ['1 lost', '1 repeated']);
});

const swapFourthAndFifth = () => {
  let held;
  return ({ socket, bytes, index }) => {
    if (index === 3) return (held = bytes);
    socket.send(bytes);
    if (index === 4) socket.send(held);
  };
};

test('two swapped messages of a topic are caught', async (t) => {
  assert.deepEqual(faultsOf(await loadRelay(t, swapFourthAndFifth())), ['1 reordered']);
});

test('messages of different topics may pass each other', async (t) => {
  const step = await loadRelay(t, swapFourthAndFifth(), { topics: 4, subscribers: 2 });
  assert.deepEqual(faultsOf(step), []);
  assert.equal(step.delivered, 40);
});

test("a message sent to another topic's subscriber is caught", async (t) => {
  const step = await loadRelay(t, ({ socket, bytes, index, subscribers }) => {
    socket.send(bytes);
    const stranger = subscribers.find(({ topics }) => topics[0] !== subscribers[0].topics[0]);
    if (index === 3) stranger.socket.send(bytes);
  });
  assert.deepEqual(faultsOf(step), ['1 misrouted']);
});

test('a closed connection fails the step with its reason', async (t) => {
  const step = await loadRelay(t, ({ socket }) => socket.close(4008, 'slow_consumer'));
  assert.match(step.broken, /slow_consumer/);
  assert.equal(passed(step), false);
});

test('a stall that also stops the generator counts against every message that was due meanwhile', async (t) => {
  const step = await loadRelay(t, ({ socket, bytes, index }) => {
    if (index === 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200);
    socket.send(bytes);
  });
  assert.deepEqual(faultsOf(step), []);
  assert.ok(step.p50Ms >= 100, `p50 was ${step.p50Ms} ms`);
  assert.ok(step.sendLagMs >= 100, `the lag was ${step.sendLagMs} ms`);
  assert.equal(passed(step), false);
});
