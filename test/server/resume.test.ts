import assert from 'node:assert/strict';
import { test } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { forSeeds } from '../support/random.ts';
import { adminToken, onEveryShape, startTestServer } from '../support/server.ts';

const upTo = (last: number, first = 1) =>
  Array.from({ length: last - first + 1 }, (_, index) => first + index);
const offsets = (messages: any[]) => messages.map(({ offset }) => offset);

onEveryShape({ historyMaxMessages: 1_000_000 }, (server) => {
  test('a client that resumes again and again under full-speed publishing gets every offset once, in order', () =>
    forSeeds(2, async (random, seed) => {
      const topic = `race.seed${seed}`;
      const writer = await server().connect();
      let position = (await writer.publish(topic, 0)) as { epoch: string; offset: number };
      let publishing = true;
      const published = (async () => {
        for (;;) {
          for (let count = 0; count < 50; count++) writer.send({ type: 'publish', topic, data: count });
          const more = publishing;
          const { offset } = await writer.publish(topic, 0);
          if (!more) return offset as number;
        }
      })();
      const seen = [1];
      for (let round = 0; round <= 8; round++) {
        const reader = await server().connect();
        const { history, gaps } = await reader.subscribe(random.pick([topic, `*.seed${seed}`]), {
          resume: { [topic]: position },
          presence: false,
        });
        publishing = round < 8;
        const until = publishing ? position.offset + history.length + 1 : await published;
        await reader.frames.until(
          () => (reader.messages.at(-1) ?? history.at(-1) ?? position).offset >= until,
        );
        await reader.close();
        const all = [...history, ...reader.messages];
        const kept = publishing ? all.slice(0, 1 + random.below(all.length)) : all;
        assert.deepEqual(gaps, []);
        for (const { offset } of kept) seen.push(offset);
        position = { epoch: position.epoch, offset: seen.at(-1)! };
      }
      assert.deepEqual(seen, upTo(await published));
    }));
});

onEveryShape({ historyMaxMessages: 5 }, (server) => {
  test('history keeps 5 and the client missed 7: the topic is listed in gaps', async () => {
    const { epoch } = await server().publish('gap.count', 1);
    for (let n = 2; n <= 8; n++) await server().publish('gap.count', n);
    const resume = async (offset: number) =>
      (await server().connect()).subscribe('gap.count', { resume: { 'gap.count': { epoch, offset } } });
    const [missed7, missed5] = [await resume(1), await resume(3)];
    assert.deepEqual([missed7.gaps, offsets(missed7.history)], [['gap.count'], upTo(8, 4)]);
    assert.deepEqual([missed5.gaps, offsets(missed5.history)], [[], upTo(8, 4)]);
    assert.deepEqual((await (await server().connect()).subscribe('gap.count', { since: 0 })).gaps, [
      'gap.count',
    ]);
  });

  test('since is exclusive, and a subscription without it replays nothing', async () => {
    const first = await server().publish('since.one', 1);
    await eventually(() => Date.now() > first.timestamp);
    await server().publish('since.one', 2);
    const history = async (options: object) =>
      offsets((await (await server().connect()).subscribe('since.one', options)).history);
    assert.deepEqual(
      [
        await history({ since: first.timestamp - 1 }),
        await history({ since: first.timestamp }),
        await history({}),
      ],
      [[1, 2], [2], []],
    );
  });

  test('a message whose ttl ran out is gone, even between longer-lived ones, and missing it is a gap', async () => {
    const { epoch } = await server().publish('ttl.one', 1);
    await server().publish('ttl.one', 2, { ttl: 1 });
    await server().publish('ttl.one', 3);
    await eventually(
      async () => (await server().http('GET', '/v1/topics/ttl.one/history')).json.messages.length === 2,
    );
    const reply = await (
      await server().connect()
    ).subscribe('ttl.one', { resume: { 'ttl.one': { epoch, offset: 1 } } });
    assert.deepEqual([reply.gaps, offsets(reply.history)], [['ttl.one'], [3]]);
  });

  test("a wildcard's watermark advances, and resuming from it covers topics that the client never heard of", async () => {
    const reader = await server().connect();
    await reader.subscribe('mark.*');
    const { timestamp } = await server().publish('mark.known', 1);
    const { watermark } = await eventually(async () => {
      const pong = await reader.request({ type: 'ping' });
      return pong.watermark >= timestamp && pong;
    });
    await reader.close();
    await server().publish('mark.unknown', 2);
    const reply = await (await server().connect()).subscribe('mark.*', { resume_since: watermark });
    assert.deepEqual([reply.gaps, reply.history.map(({ topic }: any) => topic)], [[], ['mark.unknown']]);
    assert.deepEqual((await (await server().connect()).subscribe('mark.*', { resume_since: 1 })).gaps, [
      'mark.*',
    ]);
  });
});

onEveryShape({ historyMaxAge: '300ms' }, (server) => {
  test('after history expired, the topic is listed in gaps', async () => {
    await (await server().connect()).subscribe('gap.age');
    const { epoch } = await server().publish('gap.age', 1);
    await server().publish('gap.age', 2);
    await eventually(
      async () => (await server().http('GET', '/v1/topics/gap.age/history')).json.messages.length === 0,
    );
    const reply = await (
      await server().connect()
    ).subscribe('gap.age', { resume: { 'gap.age': { epoch, offset: 1 } } });
    assert.deepEqual([reply.gaps, reply.positions['gap.age']], [['gap.age'], { epoch, offset: 2 }]);
  });

  test('a retired topic comes back with a new epoch, for old positions and for live wildcards', async () => {
    const watcher = await server().connect();
    const { watermark } = await watcher.subscribe('retired.*');
    const old = await server().publish('retired.one', 'old');
    await eventually(
      async () =>
        Date.now() > old.timestamp + 300 &&
        (await server().http('GET', '/v1/topics/retired.*/history')).json.gap === false,
    );
    assert.deepEqual(
      (await (await server().connect()).subscribe('*.one', { resume_since: watermark })).gaps,
      ['retired.one'],
    );
    const reader = await server().connect();
    const reply = await reader.subscribe('retired.one', { resume: { 'retired.one': old } });
    const fresh = await server().publish('retired.one', 'new');
    assert.deepEqual([reply.gaps, fresh.offset], [['retired.one'], 1]);
    assert.notEqual(fresh.epoch, old.epoch);
    assert.equal((await reader.message()).data, 'new');
    assert.deepEqual([(await watcher.message()).data, (await watcher.message()).data], ['old', 'new']);
  });
});

test('the byte budget bounds all history, drops the idlest first, and shows as a gap', async () => {
  await using server = await startTestServer({ workers: 2, historyMaxBytes: '1MB' });
  const writer = await server.connect();
  const first = await writer.publish('budget.t0', 'x'.repeat(20_000));
  for (let n = 1; n < 400; n++) await writer.publish(`budget.t${n}`, 'x'.repeat(20_000));
  await eventually(async () => {
    const { shards } = (await server.http('GET', '/v1/stats', { token: adminToken })).json;
    return shards[0].history_bytes + shards[1].history_bytes <= 1024 * 1024;
  });
  assert.equal((await server.http('GET', '/v1/topics/budget.t399/history')).json.messages.length, 1);
  assert.deepEqual(
    (await writer.subscribe('budget.t0', { resume: { 'budget.t0': { ...first, offset: 0 } } })).gaps,
    ['budget.t0'],
  );
});
