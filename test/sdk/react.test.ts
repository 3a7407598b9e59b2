import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';
import { createElement } from 'react';
import { renderToString } from 'react-dom/server';
import { PubSub } from '../../clients/js/src/index.ts';
import { hooks, renderHook } from './render.ts';
import { startWorld } from './world.ts';

const { RingcastProvider, useConnectionState, usePresence, useStream, useStreams, useSubscription } = hooks;
const dataOf = ({ messages }) => messages.map(({ data }) => data);

let world;
before(async () => (world = await startWorld()));
after(() => world.close());

async function setUp(t) {
  const stage = await world.stage(t);
  const sockets = [];
  class Counted extends WebSocket {
    constructor(url) {
      super(url);
      sockets.push(this);
    }
  }
  const provider = {
    url: stage.url,
    token: await stage.tokenFor('ada'),
    WebSocket: Counted,
    minBackoffMs: 20,
  };
  return { ...stage, provider, sockets };
}

test('renders on the server with no connection, then hydrates and goes live', async (t) => {
  const { provider, topic, sockets, produce } = await setUp(t);
  const useAll = () => [
    useConnectionState().state,
    useStream(topic).status,
    usePresence(topic).count,
    useSubscription(topic).ready,
  ];
  const view = (values) => createElement('p', null, values.join());
  const html = renderToString(
    createElement(
      RingcastProvider,
      provider,
      createElement(() => view(useAll())),
    ),
  );
  await produce('a').tokens('Hi');
  assert.deepEqual([html, sockets.length], ['<p>idle,idle,0,false</p>', 0]);

  const page = await renderHook(t, provider, useAll, { html, view });
  await page.until((values) => values.join() === 'connected,streaming,1,true');
  assert.deepEqual(
    [page.container.textContent, page.faults, sockets.length],
    ['connected,streaming,1,true', [], 1],
  );
});

test('under StrictMode each message comes once, and an inline option or token costs no connection', async (t) => {
  const { provider, topic, sockets, publish } = await setUp(t);
  await publish(topic, 1, 2);
  const heard = [];
  const inline = () => ({ ...provider, token: () => provider.token });
  const page = await renderHook(t, inline(), ({ label = 'old' }) =>
    useSubscription(topic, {
      since: Date.now() - 60_000,
      limit: 2,
      onMessage: ({ data }) => heard.push(label + data),
    }),
  );
  await page.until(({ ready }) => ready);
  const rendered = page.results.length;
  page.rerender({ label: 'new' }, inline());
  await page.until(() => page.results.length > rendered);
  await publish(topic, 3);
  assert.deepEqual(dataOf(await page.until((result) => dataOf(result).includes(3))), [2, 3]);
  assert.deepEqual([heard, sockets.length], [['old1', 'old2', 'new3'], 1]);
  page.unmount();
  assert.notEqual(sockets[0].readyState, WebSocket.OPEN);
});

test("a new topic never shows the old one's messages, and a refusal is an error", async (t) => {
  const { provider, topic, publish } = await setUp(t);
  await publish(topic, 'private');
  const useNamed = ({ name }) => ({ name, ...useSubscription(name, { since: 0 }) });
  const page = await renderHook(t, provider, useNamed, { props: { name: null } });
  page.rerender({ name: topic });
  await page.until(({ messages }) => messages.length);
  page.rerender({ name: 'user.grace.alerts' });
  assert.equal((await page.until(({ error }) => error)).error.code, 'forbidden');
  assert.deepEqual(page.results.filter(({ name }) => name !== topic).flatMap(dataOf), []);
});

test('a stream joined in mid-answer shows its text and tool calls through a cut, and stops', async (t) => {
  const { provider, topic, link, produce } = await setUp(t);
  const answer = produce('a');
  await answer.tokens('One ', 'two ');
  const page = await renderHook(t, provider, () => ({
    ...useStream(topic),
    connection: useConnectionState().state,
  }));
  await page.until(({ text }) => text === 'One two ');
  await link.whileDown(async () => {
    await page.until(({ connection }) => connection === 'reconnecting');
    await answer.tokens('three');
    await answer.send('tool.call', { call_id: 'c', name: 'add', arguments: { n: 1 } });
  });
  await (await page.until(({ toolCalls }) => toolCalls.length)).stop();
  const { text, toolCalls } = await page.until(({ status }) => status === 'cancelled');
  assert.deepEqual([text, toolCalls[0].arguments], ['One two three', { n: 1 }]);
});

test('finds an ended stream by its id, beside the newest and the whole list', async (t) => {
  const { provider, topic, produce } = await setUp(t);
  await produce('a').tokens('First');
  await produce('a').send('message.complete', { content: 'First' });
  await produce('b').tokens('Second');
  const page = await renderHook(t, provider, () => [
    useStream(topic, { id: 'a' }),
    useStream(topic),
    useStreams(topic, { since: 0 }),
  ]);
  const [named, newest, { streams }] = await page.until((all) => all.every(({ ready }) => ready));
  assert.deepEqual([named.text, named.status, newest.text], ['First', 'completed', 'Second']);
  assert.deepEqual(
    streams.map(({ id }) => id),
    ['a', 'b'],
  );
});

test('presence follows another page, which leaves when it unmounts', async (t) => {
  const { provider, topic, tokenFor } = await setUp(t);
  const ada = await renderHook(t, provider, () => usePresence(topic));
  const grace = await renderHook(t, { ...provider, token: await tokenFor('grace') }, () =>
    usePresence(topic),
  );
  await (await grace.until(({ ready }) => ready)).update({ status: 'typing' });
  await ada.until(({ count, members }) => count === 2 && members.some(({ status }) => status === 'typing'));
  grace.unmount();
  await ada.until(({ members }) => members.map(({ user_id }) => user_id).join() === 'ada');
});

test('a wrong port shows as a failure that names it, until the server is there', async (t) => {
  const { provider, topic, link, produce } = await setUp(t);
  await link.close();
  const page = await renderHook(t, provider, () => useStream(topic));
  const { status, error } = await page.until(({ error }) => error);
  assert.deepEqual([status, error.code], ['failed', 'connection_lost']);
  assert.match(error.message, new RegExp(`Cannot reach ${provider.url}.*ECONNREFUSED`));

  await link.reopen();
  await produce('a').tokens('Hi');
  const recovered = await page.until(({ ready }) => ready);
  assert.deepEqual([recovered.status, recovered.text, recovered.error], ['streaming', 'Hi', undefined]);
});

test('the token function hears of the topics, and one that returns an object is named', async (t) => {
  const { provider, topic } = await setUp(t);
  const asked = [];
  const token = ({ topics }) => (asked.push(topics), { token: provider.token });
  const page = await renderHook(t, { ...provider, token }, () => useSubscription(topic));
  assert.match((await page.until(({ error }) => error)).error.message, /must return a string: got object/);
  assert.deepEqual(asked[0], [topic]);
});

test("a sign-out empties a mounted hook, which then follows the next person's client", async (t) => {
  const { provider, topic, tokenFor, publish } = await setUp(t);
  const tokens = [await tokenFor('ada'), await tokenFor('grace')];
  const client = new PubSub({ url: provider.url, token: () => tokens.shift() });
  t.after(() => client.disconnect());
  const page = await renderHook(t, { client }, () => ({ ...useSubscription(topic), ...usePresence(topic) }));
  await page.until(({ count }) => count);
  await publish(topic, 'private');
  await page.until(({ messages }) => messages.length);
  client.disconnect();
  await page.until(({ messages, members }) => !messages.length && !members.length);
  assert.equal(client.state, 'closed');
  client.connect();
  await page.until(({ members }) => members.some(({ user_id }) => user_id === 'grace'));
});

test('a stop holds for an answer that has not opened yet', async (t) => {
  const { provider, topic, produce } = await setUp(t);
  const page = await renderHook(t, provider, () => useStream(topic, { id: 'a' }));
  await (await page.until(({ ready }) => ready)).stop();
  await assert.rejects(produce('a').tokens('Too', ' late'), /stream_cancelled/);
  await page.until(({ status }) => status === 'cancelled');
});
