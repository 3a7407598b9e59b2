import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Argument, Command } from 'commander';
import { findBestRate } from '../load/rate-search.ts';
import { Rig } from '../load/rig.ts';
import { deliveriesPerMessage, type Shape } from '../load/shape.ts';
import { faultsOf, generatorWasLimit, passed, type StepResult } from '../load/step.ts';
import { packageVersion, startSocketIo } from '../peers/scripted.ts';
import { percent, short, table } from '../report/format.ts';
import { divideCores } from '../servers/cores.ts';
import { versionFrom } from '../servers/launch.ts';
import { ringcast } from '../servers/ringcast.ts';
import { watchStolenTime } from '../servers/usage.ts';
import { BROADCAST, TOKENS } from '../workloads/throughput.ts';
import { type Contender, type Layout, Pair } from './pair.ts';

const STEP_SECONDS = 1;
const STRIDE = 1.14;
const BYSTANDER_RATE = 2000;

const CONTENDERS: Contender[] = [
  {
    name: 'Ringcast',
    version: () => ringcast().version(),
    start: (url) => ringcast({ environment: { REDIS_URL: url } }).start(),
  },
  {
    name: 'Socket.IO',
    version: () => `${packageVersion('socket.io')}, with @socket.io/redis-adapter`,
    start: (url) => startSocketIo({ REDIS_URL: url }),
  },
];

interface Race {
  title: string;
  shape: Shape;
  layout: Layout;
  /** The least ratio of Ringcast's rate to Socket.IO's that is wanted. */
  target: number;
  /** Where each contender's search begins. */
  guesses: number[];
}

const TOPICS = { shape: TOKENS, target: 2 };
const RACES = {
  topics: { ...TOPICS, title: '1,000 topics', layout: {}, guesses: [24_000, 14_000] },
  apart: {
    ...TOPICS,
    title: '1,000 topics, Redis apart',
    layout: { redisApart: true },
    guesses: [34_000, 16_000],
  },
  broadcast: {
    title: '1 topic × 1,000 subscribers',
    shape: BROADCAST,
    layout: {},
    target: 10,
    guesses: [1_200_000, 50_000],
  },
} satisfies Record<string, Race>;

function log(name: string, step: StepResult): void {
  const outcome = passed(step) ? 'ok' : faultsOf(step).join(', ') || 'too slow';
  console.error(
    `  ${name} ${short(step.rate)}/s: p99 ${short(step.p99Ms)} ms, ${short(step.cpuUsPerDelivery)} µs each, ${outcome}`,
  );
  if (step.repeated + step.reordered + step.misrouted > 0) process.exitCode = 1;
}

function bestRate(
  contender: Contender,
  { shape, layout }: Race,
  guess: number,
): Promise<{ rate: number; row: string[] }> {
  const pair = new Pair(contender, layout);
  return Rig.with(
    pair,
    shape,
    (step) => log(pair.name, step),
    async (rig) => {
      const costs = new Map<StepResult, string[]>();
      await rig.warmUp(guess * 0.8);
      const attempt = async (rate: number): Promise<StepResult> => {
        const [server, before] = [rig.server, await pair.redisWork()];
        const step = await rig.step({ rate, seconds: STEP_SECONDS, stopWhenFailed: true });
        // The rig starts everything anew after a step that lost messages, and Redis's totals with it.
        if (rig.server !== server) return attempt(rate);
        const after = await pair.redisWork();
        const each = (total: number): string => short((total * deliveriesPerMessage(shape)) / step.delivered);
        costs.set(step, [
          each(after.requests - before.requests),
          each(after.commands - before.commands),
          each((after.cpuMs - before.cpuMs) * 1000),
        ]);
        return step;
      };
      const { best, limit } = await findBestRate(attempt, guess, STRIDE);
      if (!best) throw new Error(`${pair.name}: no rate was low enough to pass`);
      const rate = `${!limit || generatorWasLimit(limit) ? '≥ ' : ''}${short(best.rate)}`;
      const row = [pair.name, rate, short(best.p99Ms), short(best.cpuUsPerDelivery), ...costs.get(best)!];
      return { rate: best.rate, row };
    },
  );
}

async function race(terms: Race): Promise<void> {
  const { title, target, guesses } = terms;
  const results = [];
  for (const [index, contender] of CONTENDERS.entries())
    results.push(await bestRate(contender, terms, guesses[index]!));
  const header = [title, 'Deliveries/s', 'p99 ms', 'CPU µs each', 'Redis requests', 'Commands', 'Redis µs'];
  const ratio = results[0]!.rate / results[1]!.rate;
  console.log(
    `\n${table(
      header,
      results.map(({ row }) => row),
    )}\n`,
  );
  console.log(
    `Ringcast has ${short(ratio)}× the rate; the target of ${target}× is ${ratio >= target ? 'met' : 'missed'}.`,
  );
}

async function bystander(): Promise<void> {
  const rows = [];
  for (const contender of CONTENDERS) {
    const pair = new Pair(contender, { bystander: true });
    const bytesPerSecond = async (work: Promise<unknown>): Promise<string> => {
      const [before, startMs] = [pair.bystanderBytes, performance.now()];
      await work;
      return short(((pair.bystanderBytes - before) * 1000) / (performance.now() - startMs));
    };
    const row = await Rig.with(
      pair,
      { topics: 100, subscribers: 100 },
      (step) => log(pair.name, step),
      async (rig) => [
        await bytesPerSecond(sleep(2000)),
        await bytesPerSecond(rig.step({ rate: BYSTANDER_RATE, seconds: 2 })),
      ],
    );
    rows.push([pair.name, ...row]);
  }
  console.log(
    `\n${table(['Bytes/s to a host with no subscriber', 'Idle', `At ${short(BYSTANDER_RATE)} messages/s`], rows)}`,
  );
}

const PARTS = {
  topics: () => race(RACES.topics),
  apart: () => race(RACES.apart),
  broadcast: () => race(RACES.broadcast),
  bystander,
};
const names = Object.keys(PARTS) as (keyof typeof PARTS)[];
const [chosen] = new Command('npm run bench:bridge --')
  .description('Two Ringcast hosts beside two Socket.IO hosts, each pair on its own Redis.')
  .addArgument(new Argument('[parts...]').choices(names).default(names))
  .parse().processedArgs as [typeof names];

// Exiting, rather than being killed, stops the servers that were started.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

const versions = CONTENDERS.map(({ name, version }) => `${name} ${version()}`);
const cores = divideCores()
  ? 'Both hosts share one core, with Redis unless it is apart; the load has another.'
  : 'Cores are not pinned.';
console.log(
  `${versions.join('; ')}; Redis ${versionFrom(['redis-server', '--version'], 'install redis-server')}; Node ${process.versions.node}.`,
);
console.log(`${cpus()[0]?.model}. ${cores} Redis's figures are per message published.`);
const stolen = watchStolenTime();
for (const name of chosen) await PARTS[name]();
console.log(`\nOther virtual machines took ${percent(stolen())} of the CPU time.`);
