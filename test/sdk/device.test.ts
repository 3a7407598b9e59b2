// What a page hears from its device, and how it learns of a mistake in setting up.
import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';
import { JSDOM } from 'jsdom';
import { PubSub } from '../../clients/js/src/index.ts';
import { eventually } from '../support/inbox.ts';
import { startWorld } from './world.ts';

let world;
before(async () => (world = await startWorld()));
after(() => world.close());

/** Neither the heartbeat nor the backoff can come to the rescue within a test. */
const PATIENT = { heartbeatMs: 600_000, minBackoffMs: 600_000, maxBackoffMs: 600_000 };

/** A browser drops its idle connections when the network changes. Node would try the dead ones. */
const unpooled = (url, init) => fetch(url, { ...init, headers: { ...init.headers, connection: 'close' } });

async function openPage(t, options = {}) {
  const stage = await world.stage(t);
  const { window } = new JSDOM('', { pretendToBeVisual: true });
  const client = new PubSub({ url: stage.url, token: world.serviceToken, ...PATIENT, ...options });
  t.after(() => client.disconnect());
  const states = [];
  client.onState((state) => states.push(state));
  // The client looks for its page when it starts, so each test can have its own.
  Object.assign(globalThis, { window, document: window.document });
  client.connect();
  Object.assign(globalThis, { window: undefined, document: undefined });
  const messages = (await client.subscribe(stage.topic))[Symbol.asyncIterator]();
  return { ...stage, client, window, states, next: async () => (await messages.next()).value.data };
}

test('a dead socket is replaced at once', { concurrency: true }, async (t) => {
  const signs = {
    'on coming online': ({ window }) => window.dispatchEvent(new window.Event('online')),
    'on becoming visible': ({ window }) =>
      window.document.dispatchEvent(new window.Event('visibilitychange')),
  };
  const cases = [...Object.keys(signs).map((sign) => [sign, 'websocket']), ['on coming online', 'sse']];
  await Promise.all(
    cases.map(([sign, transport]) =>
      t.test(`${sign}, over ${transport}`, { timeout: 15_000 }, async (t) => {
        const page = await openPage(t, { transport, minBackoffMs: 20, fetch: unpooled });
        page.link.strand();
        await page.publish(page.topic, 'missed');
        signs[sign](page);
        assert.equal(await page.next(), 'missed');
      }),
    ),
  );
});

test('a jump of the clock shows a sleep, and cuts a backoff short', { timeout: 15_000 }, async (t) => {
  const { link, client, topic, publish, next } = await openPage(t);
  link.cut();
  await eventually(() => client.state === 'reconnecting');
  await publish(topic, 'missed');
  const { now } = Date;
  t.mock.method(Date, 'now', () => now() + 8000);
  assert.equal(await next(), 'missed');
});

test('a live socket stays', async (t) => {
  const { window, client, topic, states, next } = await openPage(t);
  t.mock.timers.enable({ apis: ['setTimeout'] });
  window.dispatchEvent(new window.Event('online'));
  await client.publish(topic, { data: 'alive' });
  t.mock.timers.tick(10_000);
  t.mock.timers.reset();
  assert.deepEqual(
    [await next(), client.transport, states],
    ['alive', 'websocket', ['connecting', 'connected']],
  );
});

test('what is published while the device is offline outlasts the timeout', { timeout: 15_000 }, async (t) => {
  const { link, window, client, topic, history } = await openPage(t);
  link.cut();
  await eventually(() => client.state === 'reconnecting');
  client.timing.timeoutMs = 1000;
  Object.assign(navigator, { onLine: false });
  t.after(() => delete navigator.onLine);
  const publishing = client.publish(topic, { data: 'from the tunnel' });
  await assert.rejects(client.subscribe(`${topic}.later`), { code: 'timeout' });
  delete navigator.onLine;
  window.dispatchEvent(new window.Event('online'));
  await publishing;
  assert.deepEqual(await history(topic), ['from the tunnel']);
});

test('a publish that outlasts a sign-out lands as the person who made it', async (t) => {
  const { url, topic, link, server, tokenFor } = await world.stage(t);
  const grants = { pubsub: { publish: [topic] } };
  const tokens = [await tokenFor('ada', grants), await tokenFor('grace', grants)];
  const client = new PubSub({ url, token: () => tokens.shift(), minBackoffMs: 20 });
  link.ownAnswer = { status: 503, type: 'text/plain', body: 'Later' };
  const first = client.publish(topic, { data: 1 });
  client.disconnect();
  const second = client.publish(topic, { data: 2 });
  await eventually(() => link.answerCount);
  link.ownAnswer = undefined;
  await Promise.all([first, second]);
  const { messages } = (await server.http('GET', `/v1/topics/${topic}/history`)).json;
  assert.deepEqual(
    messages.map(({ sender }) => sender.id),
    ['ada', 'grace'],
  );
});

test('an address where something else keeps answering is named before the timeout', async (t) => {
  const { url, topic, link } = await world.stage(t);
  const warned = t.mock.method(console, 'warn', () => {});
  link.ownAnswer = { status: 404, type: 'text/html', body: '<h1>Not found</h1>' };
  const client = new PubSub({ url, token: 'key', minBackoffMs: 20, maxBackoffMs: 50 });
  t.after(() => client.disconnect());
  const named = { code: 'unavailable', message: /HTTP 404 from http:.*not Ringcast/ };
  const waits = [client.history(topic), client.subscribe(topic), client.publish(topic, { data: 1 })];
  const refusals = Promise.all(waits.map((wait) => assert.rejects(wait, named)));
  await eventually(() => client.error);
  const { now } = Date;
  t.mock.method(Date, 'now', () => now() + 6000);
  await refusals;
  assert.deepEqual([client.state, warned.mock.callCount()], ['reconnecting', 1]);
});
