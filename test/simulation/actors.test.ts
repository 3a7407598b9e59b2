import assert from 'node:assert/strict';
import { test } from 'node:test';
import { configureHost } from '../../server/host-config.ts';
import { resolveSettings } from '../../server/settings/index.ts';
import { forSeeds, Random } from '../support/random.ts';
import { Reader, Writer } from './clients.ts';
import { checkNoSilentLoss, checkOrder, checkStreams } from './invariants.ts';
import { World } from './world.ts';

const NAMED = ['sim.a', 'sim.b', 'sim.c'];

/** Runs clients through stalls, cuts and crashes, and then lets everything come to rest. */
async function simulate(
  random: Random,
  { crashes, historyMaxMessages }: { crashes: boolean; historyMaxMessages: number },
) {
  const options = {
    historyMaxMessages,
    rateLimitUser: 0,
    maxConnectionsPerUser: 2,
    streamIdleTimeout: 2,
    slowReaderBytes: '64KB',
  };
  const world = new World(
    random,
    2 + random.below(3),
    configureHost(resolveSettings(options, {}), {}).limits,
  );
  const readers = [NAMED, NAMED, ['sim.a'], ['sim.*'], ['sim.b', '**']].map(
    (topics, index) => new Reader(world, `reader${index}`, topics),
  );
  const writers = [0, 1, 2].map((index) => new Writer(world, `writer${index}`));
  const topics = [...NAMED];
  for (let step = 0; step < 6000; step++) {
    if (random.chance(0.08)) random.pick(writers).act(topics);
    if (random.chance(0.3)) random.pick(readers).act(random.below(12));
    if (random.chance(0.002)) topics.push(`sim.late${step}`);
    if (random.chance(0.004)) random.pick([...readers, ...writers]).cut();
    if (random.chance(0.002)) random.pick(world.threads).stalledUntil = world.now + random.below(300);
    if (crashes && random.chance(0.0006)) world.crash(random.below(world.threads.length));
    await world.step();
  }
  for (let step = 0; step < 12_000; step++) {
    random.pick(readers).act(Infinity);
    await world.step();
  }
  return {
    world,
    readers,
    acknowledged: writers.flatMap((writer) => writer.acknowledged),
    streams: new Map(writers.flatMap(({ streams }) => [...streams])),
  };
}

function checkPresence(world: World, readers: Reader[]): void {
  for (const topic of NAMED) {
    const members = readers.filter(({ topics }) => topics.includes(topic));
    const ids = members.map(({ connection }) => connection!.id).sort();
    const { shard } = world.threads[world.threads[0].shard.mailbox.homeOf(topic)];
    assert.deepEqual(
      shard.topics
        .find(topic)!
        .roster!.snapshot()
        .members.map(({ client_id }) => client_id)
        .sort(),
      ids,
    );
    for (const { name, members: known } of members)
      assert.deepEqual([...known.get(topic)!].sort(), ids, `${name}'s view of ${topic}`);
  }
}

test('through delays, full rings and cuts, with enough history, nobody sees a gap', () =>
  forSeeds(3, async (random) => {
    const { world, readers, acknowledged, streams } = await simulate(random, {
      crashes: false,
      historyMaxMessages: 10_000,
    });
    assert.deepEqual(
      readers.flatMap(({ seen }) => seen.filter(({ kind }) => kind === 'gap')),
      [],
    );
    checkOrder(readers);
    checkNoSilentLoss(readers, acknowledged);
    checkPresence(world, readers);
    checkStreams(readers, streams);
    assert.ok(acknowledged.length > 20 && world.timesBackedUp > 0);
  }));

test('through shard crashes and short history, order holds, no loss is silent, and presence converges', () =>
  forSeeds(8, async (random) => {
    const { world, readers, acknowledged, streams } = await simulate(random, {
      crashes: true,
      historyMaxMessages: random.pick([3, 100]),
    });
    checkOrder(readers);
    checkNoSilentLoss(readers, acknowledged);
    checkPresence(world, readers);
    checkStreams(readers, streams);
  }));

test('a seed replays exactly', async () => {
  const run = async () =>
    (await simulate(new Random(7), { crashes: true, historyMaxMessages: 10 })).readers.map(
      ({ seen }) => seen,
    );
  assert.deepEqual(await run(), await run());
});

test('the checks catch a loss, a repeat, a swap and wrong text', async () => {
  const { readers, acknowledged, streams } = await simulate(new Random(1), {
    crashes: false,
    historyMaxMessages: 10_000,
  });
  const [{ seen, origin, topics }] = readers;
  const doctored = (change: (seen: any[]) => any[]) => [
    { name: 'doctored', topics, origin, seen: change(seen) },
    readers[1],
  ];
  const note = seen.findLastIndex(({ type }) => type === 'note');
  assert.ok(checkStreams(readers, streams) > 0);
  assert.throws(
    () =>
      checkNoSilentLoss(
        doctored((all) => all.toSpliced(note, 1)),
        acknowledged,
      ),
    /silently lost/,
  );
  assert.throws(() => checkOrder(doctored((all) => [...all, all[note]])), /out of order/);
  assert.throws(
    () => checkOrder(doctored((all) => all.with(note, { ...all[note], data: { by: 'other', n: 0 } }))),
    /disagree/,
  );
  assert.throws(() =>
    checkStreams(
      doctored((all) => all.filter(({ type }, index) => type !== 'token' || index % 2)),
      streams,
    ),
  );
});

test("a member's last_seen follows its client's signs of life, ten seconds apart at least", () =>
  forSeeds(1, async (random) => {
    const world = new World(random, 2, configureHost(resolveSettings({}, {}), {}).limits);
    const reader = new Reader(world, 'reader', ['sim.a']);
    async function lastSeenAfter(silenceMs: number): Promise<number> {
      reader.connection?.heard((world.now += silenceMs));
      for (const until = world.now + 1000; world.now < until; await world.step()) reader.act(Infinity);
      const { shard } = world.threads[world.threads[0].shard.mailbox.homeOf('sim.a')];
      return shard.topics.find('sim.a')!.roster!.snapshot().members[0].last_seen;
    }
    const joinedAt = await lastSeenAfter(0);
    assert.equal(await lastSeenAfter(5000), joinedAt);
    assert.ok((await lastSeenAfter(5000)) >= joinedAt + 10_000);
  }));
