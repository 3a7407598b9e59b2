import { setTimeout as sleep } from 'node:timers/promises';
import { HostProcess } from '../bridge/host-process.ts';
import { untilStatus } from '../bridge/hosts.ts';
import { Random } from '../support/random.ts';
import { check, checkAnswers, type Testimony } from './checker.ts';
import { Crowd } from './crowd.ts';
import { Pipers } from './pipers.ts';
import { type Fault, STAGES } from './stages.ts';

const SETTINGS = { REDIS_TIMEOUT: '1', REDIS_LEASE: '2', HISTORY_MAX_MESSAGES: '100000' };

export interface Outcome {
  testimony: Testimony;
  schedule: string[];
  problems: string[];
  counts: Record<string, number>;
}

/** Three hosts under a crowd, while each fault strikes once a round. The seed decides the faults and their order. */
export async function runChaos(shape: keyof typeof STAGES, seed: number, rounds: number): Promise<Outcome> {
  const random = new Random(seed);
  await using stack = new AsyncDisposableStack();
  const stage = stack.use(await STAGES[shape](random));
  const hosts = await Promise.all(
    stage.urls.map(async (url, index) =>
      stack.use(await HostProcess.start({ ...SETTINGS, REDIS_URL: url, WORKERS: index === 0 ? '2' : '0' })),
    ),
  );
  const problems: string[] = [];
  const noteCrashes = () => hosts.some(({ hasCrashed }) => hasCrashed) && problems.push('A host crashed');
  const kill: Fault = { name: 'kill a host', harmless: true, strike: () => random.pick(hosts).restart() };
  const allReady = () => Promise.all(hosts.map((host) => untilStatus(host, 200)));
  const schedule = scheduleOf([kill, ...stage.faults], rounds, random);
  const crowd = stack.adopt(new Crowd(hosts, new Random(seed + 1)), (each) => each.stop());
  const pipers = stack.adopt(new Pipers(hosts, new Random(seed + 2)), (each) => each.stop());
  await allReady();
  await Promise.all([crowd.start(), pipers.start()]);

  let harmedAt = Infinity;
  for (const fault of schedule) {
    await sleep(400 + random.below(400));
    if (!fault.harmless) harmedAt = Math.min(harmedAt, Date.now());
    noteCrashes();
    await fault.strike();
    await allReady();
  }
  await sleep(500);
  await Promise.all([crowd.finish(), pipers.finish()]);
  noteCrashes();

  const { testimony } = crowd;
  const events = [...testimony.readers.values()].flat();
  const gaps = events.filter((event) => 'gap' in event);
  // Without this, a server that reported a gap at every turn would pass.
  if (gaps.some(({ at }) => at < harmedAt))
    problems.push('A gap was reported before Redis had lost anything');
  problems.push(...check(testimony).map(({ kind, detail }) => `${kind}: ${detail}`));
  problems.push(...crowd.wrongTexts.map((text) => `wrong text: ${text}`));
  problems.push(...checkAnswers(pipers.answers, harmedAt));
  const counts = {
    acknowledged: testimony.acknowledged.length,
    delivered: events.length - gaps.length,
    gaps: gaps.length,
    ...crowd.counts,
    piped: pipers.answers.length,
  };
  return { testimony, schedule: schedule.map(({ name }) => name), problems, counts };
}

/** The first round has the harmless faults first, so that there is a time in which no gap is allowed. */
function scheduleOf(faults: Fault[], rounds: number, random: Random): Fault[] {
  return Array.from({ length: rounds }, (_, round) =>
    faults
      .map((fault) => ({ fault, rank: random.next() + (round === 0 && !fault.harmless ? 1 : 0) }))
      .sort((one, other) => one.rank - other.rank)
      .map(({ fault }) => fault),
  ).flat();
}
