import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { HostProcess } from '../bridge/host-process.ts';
import { reader } from '../bridge/hosts.ts';
import { check } from '../chaos/checker.ts';
import { Crowd } from '../chaos/crowd.ts';
import { forSeeds, Random } from '../support/random.ts';
import { newFolder } from './folder.ts';

const KILLS = 3;
/** A crash may cost one second. The rest is for a machine that is busy with other tests. */
const MAY_BE_LOST_MS = process.env.SEED || process.env.RUNS ? 1000 : 2500;

test('a host that is killed at random moments under load loses only its last moment, and says so', () =>
  forSeeds(1, async (random, seed) => {
    const settings = {
      DATA_DIR: newFolder(),
      HISTORY_MAX_MESSAGES: '100000',
      DRAIN_PERIOD: '0',
      WORKERS: '2',
    };
    await using stack = new AsyncDisposableStack();
    const host = stack.use(await HostProcess.start(settings));
    const crowd = stack.adopt(new Crowd([host], new Random(seed + 1)), (each) => each.stop());
    await crowd.start();

    await sleep(300 + random.below(500));
    settings.WORKERS = '0';
    await host.stop();
    await host.restart();
    const kills: { at: number; goneAt: number }[] = [];
    for (let left = KILLS; left > 0; left--) {
      await sleep(left === KILLS ? 1000 + random.below(2000) : random.below(1500));
      const at = Date.now();
      await host.kill();
      kills.push({ at, goneAt: Date.now() });
      settings.WORKERS = random.pick(['0', '0', '2']);
      await host.restart();
    }
    await crowd.finish();

    const { testimony } = crowd;
    assert.deepEqual(check(testimony).slice(0, 5), []);
    assert.deepEqual(crowd.wrongTexts, []);
    const gaps = [...testimony.readers.values()].flat().filter((event) => 'gap' in event);
    assert.ok(gaps.length > 0 && gaps.every(({ at }) => at >= kills[0].at), 'a gap came of the clean stop');

    const { history } = (await reader(host, 'chaos.*', { since: 0 })).subscribed;
    const kept = new Set(history.map(({ data, timestamp }: any) => `${data}@${timestamp}`));
    const lost = testimony.acknowledged.filter(({ key, timestamp }) => !kept.has(`${key}@${timestamp}`));
    const isExcused = (time: number) =>
      kills.some(({ at, goneAt }) => time > at - MAY_BE_LOST_MS && time <= goneAt);
    assert.deepEqual(lost.filter(({ timestamp }) => !isExcused(timestamp)).slice(0, 5), []);
    assert.ok(testimony.acknowledged.length - lost.length > 100);
  }));
