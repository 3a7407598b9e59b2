import assert from 'node:assert/strict';
import { once } from 'node:events';
import { after, before, test } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { WebSocketServer } from 'ws';
import { PubSub } from '../../clients/js/src/index.ts';
import { nodeSocket } from '../../clients/js/src/pipe/node-socket.ts';
import { holds } from '../streams/support/pipe.ts';
import { Inbox } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { serviceToken, startTestServer, type TestServer } from '../support/server.ts';
import { ENDING, startProvider, tokens, words } from './support/provider.ts';

let server: TestServer;
let provider: Awaited<ReturnType<typeof startProvider>>;
before(async () => {
  [server, provider] = await Promise.all([startTestServer({ streamIdleTimeout: 4 }), startProvider()]);
});
after(() => Promise.all([server.close(), provider.close()]));

const clientWith = (options = {}) => new PubSub({ url: server.url, token: serviceToken, ...options });
const callOf = (text: string) => Buffer.from(tokens([text]) + ENDING);

test('a body or a generator that stays open after [DONE] completes, and a second call is waited for', async () => {
  async function* calls(...texts: string[]) {
    for (const text of texts) yield await setTimeout(texts.length > 1 ? 1100 : 0, callOf(text));
    await new Promise(() => {});
  }
  const client = clientWith();
  const body = fetch(provider.urlOf('open')).then((response) => response.body!);
  (await provider.call('open')).write(callOf('Body'));
  const results = await Promise.all([
    client.pipe('open.body', body),
    client.pipe('open.generator', calls('One')),
    client.pipe('open.two', calls('One', 'Two')),
    client.pipe('open.more', calls('One'), { single: false }),
  ]);
  assert.deepEqual(
    results.map(({ status, code, answer }) => [code ?? status, answer!.content]),
    [
      ['completed', 'Body'],
      ['completed', 'One'],
      ['completed', 'OneTwo'],
      ['stream_stalled', 'One'],
    ],
  );
});

test('a client with a fetch of its own pipes through it, and says so unless a transport was chosen', async (t) => {
  const warn = t.mock.method(console, 'warn', () => {});
  for (const [transport, requests, warnings] of [
    ['auto', 0, 0],
    ['sse', 2, 0],
    [undefined, 2, 1],
  ] as const) {
    const own = t.mock.fn(fetch);
    const client = clientWith({ fetch: own, transport });
    for (const text of ['One', 'Two']) assert.equal((await client.pipe('own', text)).answer!.text, text);
    assert.deepEqual([own.mock.callCount(), warn.mock.callCount()], [requests, warnings]);
  }
});

test('an answer resumes on a Node that has no WebSocket', async (t) => {
  const { WebSocket } = globalThis;
  globalThis.WebSocket = undefined as any;
  const balancer = await TcpProxy.start(server.running.httpPort);
  t.after(() => ((globalThis.WebSocket = WebSocket), balancer.close()));
  const client = clientWith({ url: `http://127.0.0.1:${balancer.port}` });
  const result = client.pipe('bare', fetch(provider.urlOf('bare')), { id: 's' });
  const model = await provider.call('bare');
  model.write(tokens(words(1000)));
  await holds(server, 'bare', words(1000).join(''));
  balancer.cut();
  model.end(tokens(['End']) + ENDING);
  assert.equal((await result).answer!.text, `${words(1000).join('')}End`);
});

test("that Node's socket agrees with ws on every length, on fragments, pings, closes and refusals", async (t) => {
  const peers = new WebSocketServer({ port: 0, host: '127.0.0.1', path: '/echo' });
  await once(peers, 'listening');
  const slow = await TcpProxy.start((peers.address() as any).port);
  t.after(() => (peers.close(), slow.close()));
  const events = new Inbox<any>();
  const open = (path: string) =>
    Object.assign(new (nodeSocket()!)(`ws://127.0.0.1:${slow.port}${path}`), {
      onopen: () => events.push('open'),
      onerror: () => events.push('error'),
      onmessage: ({ data }) => events.push({ data }),
      onclose: ({ code }) => events.push(code),
    });
  open('/other');
  await events.take((event) => event === 'error');
  const socket = open('/echo');
  const [[peer]] = await Promise.all([once(peers, 'connection'), events.take((event) => event === 'open')]);
  for (const length of [0, 125, 126, 65_535, 65_536, 300_000]) {
    const text = length > 0 ? `é${'x'.repeat(length - 2)}` : '';
    socket.send(text);
    const [bytes] = await once(peer, 'message');
    peer.send(bytes, { binary: false });
    peer.send(bytes.subarray(0, 1), { binary: false, fin: false });
    peer.ping('alive');
    peer.send(bytes.subarray(1));
    assert.equal(String((await once(peer, 'pong'))[0]), 'alive');
    for (const echo of ['whole', 'cut']) await events.take(({ data }) => data === text, `${echo} ${length}`);
  }
  peer.close(1012);
  await events.take((event) => event === 1012);
});
