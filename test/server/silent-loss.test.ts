import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { RetiredTopics } from '../../core/history/retired-topics.ts';
import { gapsOf, historyOf, Hosts, range, reader, textOf, write } from '../bridge/hosts.ts';
import { eventually } from '../support/inbox.ts';
import { Random } from '../support/random.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { adminToken, type Clients, startTestServer, type TestServer } from '../support/server.ts';
import { bystander, userToken } from '../tenants/support.ts';

async function publishToEach(host: Clients, topics: string[], data: unknown = 0): Promise<void> {
  for (let first = 0; first < topics.length; first += 500) {
    const messages = topics.slice(first, first + 500).map((topic) => ({ topic, data }));
    assert.equal((await host.http('POST', '/v1/messages', { body: { messages } })).status, 200);
  }
}

/** Whether WebSocket, SSE and REST each report a gap. */
async function gapsOnEveryRoute(host: Clients, name: string, since: number): Promise<boolean[]> {
  const [socket, events] = [
    await reader(host, name, { since }),
    await host.sse(`topics=${name}&since=${since}`),
  ];
  const lists = [socket.subscribed.gaps, (await events.next('subscribed')).gaps];
  await Promise.all([socket.close(), events.close()]);
  return [...lists.map((gaps) => gaps.length > 0), (await historyOf(host, name, `since=${since}`)).gap];
}

const [EVERYWHERE, NOWHERE] = [true, false].map((gap) => [gap, gap, gap]);

describe('replays', () => {
  let server: TestServer;
  before(async () => (server = await startTestServer({ maxBatchMessages: 500 })));
  after(() => server.close());

  test('every position that a client without throttle_ms sees is a safe place to resume', async () => {
    const noticedNothing = await bystander(server);
    const producer = await server.connect();
    for (const [index, id] of [...'ababab'].entries())
      await write(producer, 'mixed', 'token', { content: id + index }, id);
    const replays = [
      (await reader(server, 'mixed')).subscribed.history,
      (await reader(server, 'mixed', { since: 0 })).subscribed.history,
      (await (await server.sse('topics=mixed')).next('subscribed')).history,
      (await historyOf(server, 'mixed')).messages,
    ];
    for (const replay of replays) {
      for (const [index, { epoch, offset }] of replay.entries()) {
        const { history, gaps } = (await reader(server, 'mixed', { resume: { mixed: { epoch, offset } } }))
          .subscribed;
        assert.deepEqual([textOf([...replay.slice(0, index + 1), ...history]), gaps], ['a0b1a2b3a4b5', []]);
      }
    }
    const merged = [
      (await reader(server, 'mixed', { throttle_ms: 0 })).subscribed.history,
      (await historyOf(server, 'mixed', 'merge=fully')).messages,
    ];
    assert.deepEqual(merged.map(textOf), ['a0a2a4b1b3b5', 'a0a2a4b1b3b5']);
    await noticedNothing();
  });

  async function resumeMany(prefix: string, count: number) {
    const topics = range(count).map((n) => `${prefix}${n}`);
    const open = (id?: string) =>
      server.sse(`topics=${topics}&presence=false`, undefined, id ? { 'last-event-id': id } : {});
    const first = await open();
    await first.next('subscribed');
    await first.close();
    for (const round of range(10)) await publishToEach(server, topics, round);
    const resumed = await open(first.lastEventId);
    await resumed.events.until(() => resumed.events.all.length > count * 10);
    return { open, resumed, sizeBytes: resumed.response.socket.bytesRead };
  }

  test("an EventSource's resume grows linearly with its topics, and a cut in it loses nothing", async () => {
    const noticedNothing = await bystander(server);
    const [few, many] = [await resumeMany('f', 100), await resumeMany('m', 1000)];
    assert.ok(many.sizeBytes < few.sizeBytes * 12, `${few.sizeBytes} and ${many.sizeBytes} bytes`);

    const keyOf = ({ topic, offset }: any) => `${topic} ${offset}`;
    const beforeCut = few.resumed.events.all.slice(1, 556);
    const again = await few.open(beforeCut.findLast(({ id }) => id)!.id);
    await again.events.until(() => again.messages.at(-1)?.id === few.resumed.messages.at(-1).id);
    const keys = [...beforeCut.map(({ data }) => data), ...again.messages].map(keyOf);
    assert.equal(new Set(keys).size, 1000);
    assert.ok(keys.length < 1010);
    const settled = await few.open(again.lastEventId);
    assert.deepEqual((await settled.next('subscribed')).history, []);
    await server.publish('f0', 'new');
    assert.equal((await settled.message()).data, 'new');
    await noticedNothing();
  });

  test('deltas that a cut in such a resume may repeat come one by one, so that their offsets tell', async () => {
    const topics = range(60).map((n) => `apart${n}`);
    const open = (id?: string) =>
      server.sse(`topics=${topics}`, undefined, id ? { 'last-event-id': id } : {});
    const first = await open();
    await first.next('subscribed');
    await first.close();
    await server.publish('apart0', 0);
    const producer = await server.connect();
    for (const content of 'ab') await write(producer, 'apart1', 'token', { content });
    const cut = await open(first.lastEventId);
    const { offset } = await cut.message('token');
    await write(producer, 'apart1', 'token', { content: 'c' });
    const again = await open(cut.events.all.find(({ event }) => event === 'message')!.id);
    await again.events.until(() => textOf(again.messages) === 'abc');
    assert.equal(textOf(again.messages.filter((message) => message.offset > offset)), 'c');
  });

  test('a resumed subscribed event gives no position beyond the messages that follow it', async () => {
    const { epoch } = await server.publish('ahead', 1);
    await server.publish('ahead', 2);
    const events = await server.sse('topics=ahead', undefined, { 'last-event-id': `${epoch}-1` });
    assert.deepEqual((await events.next('subscribed')).positions, { ahead: { epoch, offset: 1 } });
  });

  test('a time before the start is a gap on every route, but 0 asks only for what is kept', async () => {
    for (const name of ['early.one', 'early.*']) {
      assert.deepEqual(await gapsOnEveryRoute(server, name, Date.now() - 600_000), EVERYWHERE);
      assert.deepEqual(await gapsOnEveryRoute(server, name, 0), NOWHERE);
      assert.deepEqual(await gapsOnEveryRoute(server, name, Date.now()), NOWHERE);
      assert.deepEqual((await reader(server, name, { resume_since: 0 })).subscribed.gaps, [name]);
    }
  });
});

test('since is a gap on every route after a topic has retired, however many have retired since', async () => {
  await using server = await startTestServer({ historyMaxAge: '50ms', maxBatchMessages: 500 });
  // History is too short here for `bystander`, which keeps some.
  const ada = await server.connect(await userToken('ada'));
  await ada.subscribe('user.ada.inbox', { presence: false });
  const allRetired = () =>
    eventually(
      async () => (await server.http('GET', '/v1/stats', { token: adminToken })).json.shards[0].topics === 1,
    );
  const since = (await server.publish('old.one', 1)).timestamp - 1;
  await server.publish('old.two', 1);
  await allRetired();
  assert.deepEqual(await gapsOnEveryRoute(server, 'old.*', since), EVERYWHERE);
  await publishToEach(
    server,
    range(5000).map((n) => `crowd.t${n}`),
  );
  await eventually(
    async () => !(await reader(server, 'old.*', { since })).subscribed.gaps.includes('old.one'),
  );
  for (const name of ['old.*', '*.one', 'old.one']) {
    assert.deepEqual(await gapsOnEveryRoute(server, name, since), EVERYWHERE);
    assert.deepEqual(await gapsOnEveryRoute(server, name, 0), EVERYWHERE);
  }
  for (const name of ['bystander.one', 'bystander.*'])
    assert.deepEqual(await gapsOnEveryRoute(server, name, since), NOWHERE);
  const { offset } = await server.publish('user.ada.inbox', 'new');
  assert.equal((await ada.message()).offset, offset);
  assert.deepEqual((await ada.subscribe('user.ada.other.*', { since })).gaps, []);
  assert.deepEqual(gapsOf(ada), []);
});

test('no retired topic is ever taken for one that lost nothing', () => {
  const retired = new RetiredTopics();
  const topics = range(20_000).map((n) => `a.b${n % 7}.c.d.e${n}`);
  for (const [n, topic] of topics.entries()) retired.add(topic, 1000 + n);
  for (const [n, topic] of topics.entries())
    assert.ok(retired.lastMessageAt(topic) === 1000 + n || retired.mayHaveLost(topic, 999 + n));
  for (const pattern of ['**', 'a.*.c.**', 'a.b1.c.d.*']) assert.ok(retired.mayHaveLost(pattern, 5000));
});

test("no flood of one user's topics gives another a gap, and each of them is still one", () => {
  const retired = new RetiredTopics(new Random(1).next);
  const [eve, ada] = ['eve', 'ada'].map((id) => JSON.stringify({ type: 'user', id }));
  retired.add('chat.session.old', 2000, '{"type":"service","id":"backend"}');
  retired.add('user.ada.old', 2000, ada);
  const flood = range(60_000).map((n) => (n % 2 ? `user.eve.a${n}.b` : `chat.session.s${n % 6}.${n}.c.d`));
  for (const topic of flood) retired.add(topic, 5000, eve);
  const others = range(2000).flatMap((n) => [`user.u${n}.inbox`, `user.u${n}.**`, `chat.session.other${n}`]);
  assert.deepEqual(
    others.filter((name) => retired.mayHaveLost(name, 1000)),
    [],
  );
  assert.deepEqual(retired.lost('*.*.old', 1000), ['chat.session.old', 'user.ada.old']);
  for (const name of [...flood.slice(0, 2000), 'user.eve.**', 'user.*.*.b', '**.d'])
    assert.ok(retired.mayHaveLost(name, 1000), name);
});

test('with Redis, since is a gap once a topic has gone, with or without its name', needsRedis, async (t) => {
  const redis = await TestRedis.start();
  await using hosts = new Hosts(redis.url);
  t.after(() => redis[Symbol.asyncDispose]());
  const [a, b] = await hosts.pair();
  const since = (await a.publish('listed.one', 1)).timestamp - 1;
  await a.publish('unlisted.one', 1);
  assert.deepEqual(await gapsOnEveryRoute(b, 'bystander.one', since), NOWHERE);
  for (const topic of ['listed.one', 'unlisted.one'])
    await redis.call('del', hosts.key(`t:${topic}`), hosts.key(`l:${topic}`));
  for (const name of ['listed.*', 'listed.one'])
    for (const time of [since, 0]) assert.deepEqual(await gapsOnEveryRoute(b, name, time), EVERYWHERE);
  await redis.call('del', hosts.key('active'));
  for (const name of ['unlisted.*', 'unlisted.one'])
    assert.deepEqual(await gapsOnEveryRoute(b, name, since), EVERYWHERE);
});
