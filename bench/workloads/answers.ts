import { Pair, type Contender } from '../bridge/pair.ts';
import { AnswerGenerator } from '../load/answer-generator.ts';
import { TOKENS_PER_SECOND } from '../load/gatherer.ts';
import { findBestRate } from '../load/rate-search.ts';
import type { Rig } from '../load/rig.ts';
import { faultsOf, generatorWasLimit, type StepResult } from '../load/step.ts';
import { centrifugo, startCentrifugo } from '../peers/centrifugo.ts';
import type { RunningServer, Subject } from '../servers/subject.ts';
import { COST_COLUMNS, holdRate, valuesOf } from './steady-load.ts';
import type { Bench, Column, Finding, Workload } from './workload.ts';

/** No server is saturated by this many. */
export const COST_ANSWERS = 300;

const COST_RATE = COST_ANSWERS * TOKENS_PER_SECOND;
const STRIDE_FROM_COST = 1.3;
const STRIDE_FROM_LAST_RESULT = 1.07;
/** In steps. A backlog that keeps growing needs time to show. */
const [SEARCH_LENGTH, OVERLOAD_LENGTH] = [1.5, 5];
/** After the first round only the best peers are measured again, and none that has under half our figure. */
const REPEATED_PEERS = 2;
const PAIR_WARM_UP_MS = 10_000;
const COST_TURNS_PER_REPEAT = 2;

const load = (server: RunningServer) => new AnswerGenerator(server);
const TOKEN_COST: Column[] = [{ ...COST_COLUMNS[0]!, label: 'CPU µs a token' }, ...COST_COLUMNS.slice(1)];
const LATENCY: Column[] = [
  { metric: 'p50Ms', label: 'p50 ms' },
  { metric: 'p99Ms', label: 'p99' },
];
const CAPACITY: Column[] = [
  { metric: 'answers', label: 'Answers', spread: true },
  ...LATENCY,
  ...TOKEN_COST,
  { metric: 'twiceP99Ms', label: 'At twice as many: p99 ms', spread: true },
  { metric: 'twiceLost', label: 'Lost' },
];

/**
 * Answers end and begin first, or a JIT compiler would start over when the first of them ended. Two hosts have
 * two compilers on the one core, which take several times as long to finish.
 */
async function warmUp(rig: Rig, rate: number): Promise<StepResult> {
  for (const share of [1, 0.5, 1, 0.5]) await rig.generator.step({ rate: rate * share, seconds: 0.2 });
  return rig.warmUp(rate, rig.subject instanceof Pair ? PAIR_WARM_UP_MS : undefined);
}

async function search(bench: Bench, rig: Rig, lastRate: number | undefined): Promise<Finding> {
  const seconds = bench.method.stepSeconds * SEARCH_LENGTH;
  const steps: StepResult[] = [];
  const attempt = async (rate: number) => {
    steps.push(await rig.step({ rate, seconds, stopWhenFailed: true }));
    return steps.at(-1)!;
  };
  const warm = await warmUp(rig, lastRate ? lastRate * 0.7 : COST_RATE);
  const guess = lastRate ?? (1e6 / warm.cpuUsPerDelivery || COST_RATE);
  const { best, limit } = await findBestRate(
    attempt,
    guess,
    lastRate ? STRIDE_FROM_LAST_RESULT : STRIDE_FROM_COST,
  );
  if (!best) throw new Error('no number of answers was low enough to pass');
  const values = { ...valuesOf(best), bestRate: best.rate };
  return { values, generatorLimited: !limit || generatorWasLimit(limit), steps };
}

async function overload(bench: Bench, rig: Rig, finding: Finding): Promise<void> {
  const { values, steps } = finding;
  const step = await rig.step({
    rate: values.bestRate! * 2,
    seconds: bench.method.stepSeconds * OVERLOAD_LENGTH,
  });
  steps!.push(step);
  values.twiceP99Ms = step.p99Ms;
  values.twiceLost = step.lost;
  values.twiceFaults = faultsOf(step).length + Number(step.stoppedEarly);
}

/** The most answers that each carries. Ringcast is then given twice as many. */
async function measureCapacity(bench: Bench, ours: Subject[], peers: Subject[]): Promise<void> {
  const { rate, stepSeconds, repeats } = bench.method;
  const lastRates = new Map<Subject, number>();
  const measure = (subject: Subject) =>
    bench.withRig(subject, load, async (rig) => {
      if (rate) {
        await warmUp(rig, rate);
        return holdRate(bench, rig, { rate, seconds: stepSeconds });
      }
      const finding = await search(bench, rig, lastRates.get(subject));
      lastRates.set(subject, finding.values.bestRate!);
      if (ours.includes(subject)) await overload(bench, rig, finding);
      return finding;
    });
  await bench.repeat([...ours, ...peers], measure, 1);
  const rateOf = (subject: Subject | undefined) => (subject && lastRates.get(subject)) ?? 0;
  const ranked = peers
    .filter((peer) => rateOf(peer) * 2 >= rateOf(ours[0]))
    .sort((one, other) => rateOf(other) - rateOf(one));
  await bench.repeat([...ours, ...(rate ? peers : ranked.slice(0, REPEATED_PEERS))], measure, repeats - 1);
}

export const answers: Workload = {
  name: 'answers',
  title: 'Answers on one host: 50 tokens a second each, and one reader',
  remote: false,
  columns: CAPACITY,
  measure: (bench) =>
    measureCapacity(bench, bench.field.ringcasts({}), [...bench.field.peers, ...bench.field.relays]),
};

/** A relative folder is a new one for each server, in the system's temporary folder. */
export const answersDisk: Workload = {
  name: 'answers-disk',
  title: 'Answers with DATA_DIR, whose thread shares the core',
  remote: false,
  columns: CAPACITY,
  measure(bench) {
    const stored = { name: 'Ringcast, with DATA_DIR', environment: { DATA_DIR: 'data' } };
    return measureCapacity(bench, bench.field.ringcasts({}, stored), []);
  },
};

export const answersHosts: Workload = {
  name: 'answers-hosts',
  title: 'Answers on two hosts and Redis, which share the core',
  remote: false,
  columns: CAPACITY.toSpliced(4, 0, { metric: 'redisUsPerDelivery', label: "Redis's part", spread: true }),
  async measure(bench) {
    const { field } = bench;
    if (!field.hasRedis()) return;
    const paired = (subject: Subject, start: Contender['start']) => new Pair({ ...subject, start }, {});
    const startRingcast = (url: string) => field.ringcasts({ environment: { REDIS_URL: url } })[0]!.start();
    await measureCapacity(
      bench,
      field.ringcasts({}).map((subject) => paired(subject, startRingcast)),
      field.peers.includes(centrifugo) ? [paired(centrifugo, startCentrifugo)] : [],
    );
  },
};

/** The servers stay up together and take turns, so that the machine's drift falls on all alike. */
export const answersCost: Workload = {
  name: 'answers-cost',
  title: "The server's CPU for a token, against a bare relay's",
  remote: false,
  columns: [{ metric: 'answers', label: 'Answers' }, ...TOKEN_COST, ...LATENCY],
  async measure(bench) {
    const { field, method } = bench;
    const plan = { rate: method.rate ?? COST_RATE, seconds: method.stepSeconds };
    const subjects = [...field.ringcasts({}, { name: 'Ringcast, by POST', piped: true }), ...field.relays];
    await bench.withRigs(
      subjects.map((subject) => ({ subject, load, prepare: (rig) => warmUp(rig, plan.rate) })),
      async (ready) => {
        for (const { rig } of ready) await rig.step(plan);
        await bench.repeat(
          ready,
          ({ rig }) => holdRate(bench, rig, plan),
          method.repeats * COST_TURNS_PER_REPEAT,
        );
      },
    );
  },
};
