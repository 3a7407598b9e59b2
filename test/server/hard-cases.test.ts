import assert from 'node:assert/strict';
import { test } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { adminToken, serviceToken, startTestServer, token } from '../support/server.ts';

const ada = await token({ sub: 'ada' });
const range = <Item>(length: number, make: (index: number) => Item) =>
  Array.from({ length }, (_, index) => make(index));

test('a wildcard loses no new topic while its connection re-authenticates or subscribes again', async () => {
  await using server = await startTestServer({ workers: 2 });
  const [reader, writer] = [await server.connect(ada), await server.connect()];
  await reader.subscribe('user.ada.**');
  for (let n = 0; n < 120; n++) {
    const topic = `user.ada.t${n}`;
    await Promise.all([
      n % 2 ? reader.request({ type: 'auth', token: ada }) : reader.subscribe(topic),
      writer.publish(topic, n),
    ]);
  }
  await reader.frames.until(() => reader.messages.length === 120);
});

test('frames with very many names are answered', async () => {
  await using server = await startTestServer({ workers: 1 });
  const reader = await server.connect(ada);
  const resume = Object.fromEntries(range(25_000, (n) => [`a.b.${n}`, { epoch: 'x', offset: 0 }]));
  assert.deepEqual(
    (await reader.subscribe([...range(999, (n) => `user.ada.w${n}.*`), 'system.a'], { resume })).gaps,
    [],
  );
  assert.equal(
    (await reader.request({ type: 'unsubscribe', topics: range(90_000, () => 'system.a') })).type,
    'unsubscribed',
  );
});

test('a replay larger than the slow-reader budget does not make its reader a slow one', async () => {
  await using server = await startTestServer({ slowReaderBytes: '1MB' });
  const writer = await server.connect();
  const [{ epoch }] = await Promise.all(range(80, () => writer.publish('big', 'x'.repeat(200_000))));
  const reader = await server.connect();
  const replies = await Promise.all(range(2, () => reader.subscribe('big', { since: 0 })));
  assert.deepEqual(
    replies.map(({ history }) => history.length),
    [80, 80],
  );
  const events = await server.sse('topics=big', serviceToken, { 'last-event-id': `${epoch}-1` });
  await events.events.until(() => events.messages.length === 79);
});

test('replays that nobody reads share one budget', async () => {
  await using server = await startTestServer({ slowReadersTotalBytes: '40MB' });
  const writer = await server.connect();
  await Promise.all(range(80, () => writer.publish('big', 'x'.repeat(200_000))));
  await writer.subscribe('big');
  for (let count = 0; count < 4; count++) {
    const stalled = await server.connect();
    stalled.socket.pause();
    stalled.send({ type: 'subscribe', topics: ['big'], since: 0 });
    await writer.message('presence.join');
  }
  await eventually(
    async () =>
      (await server.http('GET', '/v1/stats', { token: adminToken })).json.shards[0].connections === 3,
  );
  await Promise.all(range(100, () => writer.publish('bigger', 'x'.repeat(200_000))));
  assert.equal((await server.http('GET', '/v1/topics/bigger/history?limit=100')).status, 503);
});

test("a tool call's id counts towards its stream's size", async () => {
  await using server = await startTestServer({ streamMaxBytes: '100KB' });
  const writer = await server.connect();
  const input = (n: number) =>
    writer.publish(
      'calls',
      { stream_id: 's', call_id: `${n}`.repeat(40_000), content: '' },
      { message_type: 'tool.input' },
    );
  assert.deepEqual(
    [(await input(1)).type, (await input(2)).type, (await input(3)).code],
    ['published', 'published', 'stream_too_large'],
  );
});

test('since reports a gap for a topic that has retired, by name and by wildcard', async () => {
  await using server = await startTestServer({ historyMaxAge: '100ms' });
  const since = (await server.publish('gone', 1)).timestamp - 1;
  await eventually(
    async () => (await server.http('GET', '/v1/stats', { token: adminToken })).json.shards[0].topics === 0,
  );
  for (const name of ['*', 'gone'])
    assert.deepEqual((await (await server.connect()).subscribe(name, { since })).gaps, ['gone']);
});

test('a watermark is never in the future, whatever the client claims', async () => {
  await using server = await startTestServer();
  const reader = await server.connect();
  await reader.subscribe('*', { resume_since: 1e300 });
  assert.ok((await reader.request({ type: 'ping' })).watermark <= Date.now());
});

test('a wildcard resumed from its positions alone gets the topics that began meanwhile', async () => {
  await using server = await startTestServer();
  await server.publish('w.old', 0);
  const { positions } = await (await server.connect()).subscribe('w.*');
  for (const topic of ['w.old', 'w.new']) await server.publish(topic, 1);
  const { history, gaps } = await (await server.connect()).subscribe('w.*', { resume: positions });
  assert.deepEqual(
    [history.map(({ topic, data }: any) => `${topic} ${data}`).sort(), gaps],
    [['w.new 1', 'w.old 1'], []],
  );
});

test('deltas with fields of their own merge while those are equal, and keep them', async () => {
  await using server = await startTestServer();
  const writer = await server.connect();
  const data = (index: number, content: string) => ({
    model: index < 50 ? 'é' : 'b',
    index,
    stream_id: 's',
    content,
  });
  await Promise.all(
    range(100, (index) => writer.publish('own', data(index, 'x'), { message_type: 'token' })),
  );
  const { text } = await server.http('GET', '/v1/topics/own/history');
  assert.deepEqual(
    text.match(/(?<="data":){.*?}/g),
    [49, 99].map((index) => JSON.stringify(data(index, 'x'.repeat(50)))),
  );
});

test("a wildcard's repeats after Last-Event-ID can be removed by offset", async () => {
  await using server = await startTestServer();
  const say = (content: string) => server.publish('w.a', { stream_id: 's', content }, { type: 'token' });
  const first = await server.sse('topics=w.*');
  await first.next('subscribed');
  for (const word of ['one ', 'two ']) await Promise.all([say(word), first.message()]);
  await first.close();
  for (const word of ['three ', 'four']) await say(word);
  const second = await server.sse('topics=w.*', serviceToken, { 'last-event-id': first.lastEventId! });
  await second.events.take(({ data }) => data.offset === 4);
  const fresh = second.messages.filter(({ offset }) => offset > 2);
  assert.equal(fresh.map(({ data }) => data.content).join(''), 'three four');
});

test("a piped tool result keeps its numbers' spelling", async () => {
  await using server = await startTestServer();
  const body = '{"type":"tool.result","data":{"call_id":"c","result":[9007199254740993,1.0]}}';
  await server.http('POST', '/v1/topics/piped/streams', { body });
  assert.match(
    (await server.http('GET', '/v1/topics/piped/history')).text,
    /"result":\[9007199254740993,1\.0\]/,
  );
});
