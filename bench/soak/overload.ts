// `npm run overload [flood…]`: fails unless a server survives each flood in 512 MB, with its first readers whole.
// For the bad tenant, `SEED` chooses the moves, `MOVES` may name a few, and `DURATION` gives the seconds.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { constants, setPriority } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { TestRedis } from '../../test/support/redis-server.ts';
import { divideCores } from '../servers/cores.ts';
import { signToken } from '../servers/credentials.ts';
import { type Flood, FLOODS } from './floods.ts';
import { Target } from './target.ts';
import { runBadTenant } from './tenants/run.ts';
import { startWitness } from './witness.ts';

const RECOVERY_TIMEOUT_MS = 15_000;
const MAX_NEIGHBOUR_WAIT_MS = 250;

/** The time for which a hypervisor has kept the machine's cores from running, in all. */
function stolenMs(): number {
  return Number(readFileSync('/proc/stat', 'latin1').split(/\s+/, 9)[8]) * 10;
}

async function recovers(target: Target): Promise<boolean> {
  for (
    const deadline = AbortSignal.timeout(RECOVERY_TIMEOUT_MS);
    !deadline.aborted && !target.fault;
    await sleep(100)
  ) {
    const socket = await target.connect(target.token);
    socket?.terminate();
    if (socket && (await target.call('POST', '/v1/topics/after/messages', { data: 1 })).status === 200)
      return true;
  }
  return false;
}

async function survives(name: string, { openFiles, run }: Flood): Promise<boolean> {
  divideCores();
  const target = await Target.start({}, openFiles);
  const endWatch = await startWitness(target.port, target.token);
  // On Linux this lowers one thread alone, so the readers' delay is the server's doing and not the flood's.
  setPriority(constants.priority.PRIORITY_LOW);
  const load = await run(target);
  const recovered = await recovers(target);
  const witness = await endWatch();
  const { fault, peakMb } = target;
  await target.stop();
  const passed = recovered && witness.lost === 0 && fault === undefined;
  console.log(
    name,
    passed ? 'passed' : 'FAILED',
    JSON.stringify({ peakMb: Math.round(peakMb), load, witness, recovered, fault }),
  );
  return passed;
}

async function sparesNeighbours(name: string, hasRedis: boolean): Promise<boolean> {
  divideCores();
  const [seed, seconds] = [Number(process.env.SEED ?? 1), Number(process.env.DURATION ?? 40)];
  const redis = hasRedis ? await TestRedis.start() : undefined;
  const stolenBeforeMs = stolenMs();
  let target!: Target;
  const verdict = await runBadTenant({
    seed,
    seconds,
    only: process.env.MOVES?.split(';'),
    sign: signToken,
    async startServer(environment) {
      target = await Target.start({ ...environment, ...(redis && { REDIS_URL: redis.url }) });
      return target.port;
    },
    starting: () => setPriority(constants.priority.PRIORITY_LOW),
  }).catch((error: Error) => {
    if (target === undefined) throw error;
    return { complaints: [error.message], waits: {} };
  });
  const { fault, peakMb } = target;
  const redisPeak = /used_memory_peak_human:(\S+)/.exec((await redis?.call('info', 'memory')) ?? '')?.[1];
  await Promise.all([target.stop(), redis?.stop()]);
  const worstMs = Math.max(...Object.values(verdict.waits).map((wait) => wait.worstMs));
  const passed = verdict.complaints.length === 0 && worstMs <= MAX_NEIGHBOUR_WAIT_MS && fault === undefined;
  const figures = {
    seed,
    seconds,
    peakMb: Math.round(peakMb),
    redisPeak,
    worstMs,
    stolenMs: stolenMs() - stolenBeforeMs,
    fault,
    ...verdict,
  };
  console.log(name, passed ? 'passed' : 'FAILED', JSON.stringify(figures));
  return passed;
}

const RUNS: Record<string, (name: string) => Promise<boolean>> = {
  ...Object.fromEntries(Object.entries(FLOODS).map(([name, flood]) => [name, () => survives(name, flood)])),
  'bad-tenant': (name) => sparesNeighbours(name, false),
  'bad-tenant-redis': (name) => sparesNeighbours(name, true),
};
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(RUNS);
if (!names.every((name) => Object.hasOwn(RUNS, name)))
  throw new Error(`The floods are ${Object.keys(RUNS).join(', ')}`);
// A priority cannot be raised again, so each flood has a process of its own.
if (names.length === 1) process.exit((await RUNS[names[0]!]!(names[0]!)) ? 0 : 1);
for (const name of names) {
  const { status } = spawnSync(process.execPath, [import.meta.filename, name], { stdio: 'inherit' });
  if (status !== 0) process.exitCode = 1;
}
