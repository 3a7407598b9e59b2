import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { Random } from '../../../test/support/random.ts';
import { BadTenant } from './bad-tenant.ts';
import { Inputs, list, SHARED } from './inputs.ts';
import { DIALECT_ROUTES, MOVES } from './moves.ts';
import type { Invitation, Notices } from './neighbours.ts';

/** So many sequences of moves go on at once. */
const SEQUENCES = 4;
const PAUSE_MS = 30;
/** A move that the server holds back goes on beside the next, or holding it back would weaken the run. */
const MOVE_WAIT_MS = 300;
const MAX_ROUNDS = 5;
const MEMBER = { org_id: 'acme', spaces: ['s1'], rooms: ['lobby'] };

export interface Trial {
  readonly seed: number;
  readonly seconds: number;
  /** The names of the moves to make. By default, all. */
  readonly only?: readonly string[] | undefined;
  /** Starts a server on loopback with these settings besides its own, and resolves to its port. */
  startServer(environment: Record<string, string>): Promise<number>;
  sign(claims: Record<string, unknown>): Promise<string>;
  /** Called when the neighbours have settled in, just before the first move. */
  starting?(): void;
}

export interface Verdict extends Notices {
  readonly moves: number;
  /** What the bad tenant was told, by code. */
  readonly refusals: Record<string, number>;
}

/** One user does its worst while others use the server as usual. Resolves to what they noticed. */
export async function runBadTenant(trial: Trial): Promise<Verdict> {
  const { seed, seconds, only = Object.keys(MOVES), startServer, sign, starting } = trial;
  if (!only.every((name) => Object.hasOwn(MOVES, name)))
    throw new Error(`The moves are ${Object.keys(MOVES).join('; ')}`);
  const neighbours = new Worker(new URL('./neighbours.ts', import.meta.url));
  const hear = async <Value>(): Promise<Value> => (await once(neighbours, 'message'))[0] as Value;
  try {
    const port = await startServer(settingsFor(await hear<string>()));
    const service = await sign({ sub: 'backend', scope: 'pubsub:service pubsub:admin' });
    const ada = await sign({ sub: 'ada', ...MEMBER, pubsub: { publish: ['user.ada.**'] } });
    neighbours.postMessage({ port, ada, service } satisfies Invitation);
    await hear();
    const token = await sign({
      sub: 'mallory',
      ...MEMBER,
      pubsub: { publish: ['user.mallory.**', ...SHARED] },
    });
    const tenant = new BadTenant(port, token);
    const routes = [...(await documentedRoutes(port)), ...DIALECT_ROUTES];
    starting?.();
    let moves = 0;
    // A short run on a busy machine may end before it has met any limit, and would then show nothing.
    for (
      let round = 0;
      round < (trial.only ? 1 : MAX_ROUNDS) && Object.keys(tenant.refusals).length === 0;
      round++
    )
      moves += await play(tenant, routes, only, seed + round, seconds);
    neighbours.postMessage('stop');
    const { complaints, waits, ownStallMs } = await hear<Notices>().finally(() => tenant.stop());
    return {
      complaints: [...complaints, ...(await faultsOf(port, service))],
      waits,
      ownStallMs,
      moves,
      refusals: tenant.refusals,
    };
  } finally {
    await neighbours.terminate();
  }
}

/** Every limit is the default. */
function settingsFor(backend: string): Record<string, string> {
  const secret = 'a-secret-for-a-backend-on-loopback';
  return {
    ...{ WORKERS: '2', MAX_MEMORY: '512MB', RATE_LIMIT_SERVICE: '100', RATE_LIMIT_USER: '10' },
    ...{ DIALECTS: 'event-bus,agent-platform,spaces,event-channels', AUTHZ_URL: `${backend}/authz` },
    ...{ AGENT_URL: `${backend}/run`, AGENT_SECRET: secret, AUDIT_TOPICS: '**', AUDIT_FILE: '/dev/null' },
    ...{ WEBHOOK_URL: `${backend}/events`, WEBHOOK_SECRET: `whsec_${btoa(secret)}` },
  };
}

async function documentedRoutes(port: number): Promise<string[]> {
  const response = await fetch(`http://127.0.0.1:${port}/openapi.json`);
  const { paths } = (await response.json()) as { paths: Record<string, object> };
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
  );
}

/** Each sequence goes through all the moves in a new order, again and again. Resolves to the number made. */
async function play(
  tenant: BadTenant,
  routes: string[],
  names: readonly string[],
  seed: number,
  seconds: number,
): Promise<number> {
  const deadline = AbortSignal.timeout(seconds * 1000);
  let count = 0;
  const sequence = async (index: number): Promise<void> => {
    const random = new Random(seed * SEQUENCES + index);
    const inputs = new Inputs(random);
    for (let left: string[] = []; !deadline.aborted; count++, await sleep(PAUSE_MS)) {
      if (left.length === 0) left = [...names];
      const move = MOVES[left.splice(random.below(left.length), 1)[0]!]!;
      await Promise.race([move({ tenant, random, inputs, routes }), sleep(MOVE_WAIT_MS)]);
    }
  };
  await Promise.race([Promise.all(list(SEQUENCES, sequence)), once(deadline, 'abort')]);
  return count;
}

/** The server's own count of dead shards, and of errors that it did not expect. */
async function faultsOf(port: number, token: string): Promise<string[]> {
  const response = await fetch(`http://127.0.0.1:${port}/metrics`, { headers: { authorization: token } });
  const lines = (await response.text()).split('\n');
  const counts = lines.filter((line) => /^ringcast_(shard_restarts_total|\w+\{.*code="internal")/.test(line));
  return counts.length === 0
    ? ['the metrics could not be read']
    : counts.filter((line) => !line.endsWith(' 0'));
}
