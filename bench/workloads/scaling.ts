import type { Rig } from '../load/rig.ts';
import type { Shape } from '../load/shape.ts';
import type { Variant } from '../servers/ringcast.ts';
import { COST_COLUMNS, holdRate } from './steady-load.ts';
import { BROADCAST, TOKENS } from './throughput.ts';
import type { Bench, Workload } from './workload.ts';

interface Case extends Variant {
  name: string;
  shape: Shape;
}

// A saturated server spends 1/rate on a delivery whatever it does, so costs are compared well below that.
const RATE = 20_000;
const DEFAULT_HISTORY = 100;
const UNRECORDED_TURNS = 2;
const TURNS_PER_REPEAT = 3;
const COLUMNS = [
  { metric: 'rate', label: 'Deliveries/s' },
  ...COST_COLUMNS,
  { metric: 'p99Ms', label: 'p99 ms' },
];

/**
 * The cases' servers stay up together and take turns, since the machine's speed drifts by more in a
 * minute than the difference that is being measured.
 */
async function compareCosts(bench: Bench, cases: Case[]): Promise<void> {
  const { repeats, rate = RATE, stepSeconds } = bench.method;
  const plan = { rate, seconds: stepSeconds };
  const entrants = cases.flatMap(({ shape, ...variant }) =>
    bench.field.ringcasts(variant).map((subject) => ({
      subject,
      load: shape,
      async prepare(rig: Rig) {
        await rig.generator.fill(
          shape.topics * Number(variant.environment?.HISTORY_MAX_MESSAGES ?? DEFAULT_HISTORY),
        );
        await rig.warmUp(rate);
      },
    })),
  );
  await bench.withRigs(entrants, async (ready) => {
    for (let turn = 0; turn < UNRECORDED_TURNS; turn++) for (const { rig } of ready) await rig.step(plan);
    await bench.repeat(ready, ({ rig }) => holdRate(bench, rig, plan), repeats * TURNS_PER_REPEAT);
  });
}

export const shards: Workload = {
  name: 'shards',
  title: 'Two shards against one, on the same core',
  remote: false,
  columns: COLUMNS,
  measure: (bench) =>
    compareCosts(bench, [
      { name: 'Tokens, 1 shard', shape: TOKENS, environment: { WORKERS: '1' } },
      { name: 'Tokens, 2 shards', shape: TOKENS, environment: { WORKERS: '2' } },
      { name: 'Broadcast, 1 shard', shape: BROADCAST, environment: { WORKERS: '1' } },
      { name: 'Broadcast, 2 shards', shape: BROADCAST, environment: { WORKERS: '2' } },
    ]),
};

// The default byte budget would evict part of a million messages, and leave less than ten times the history.
const BASE = { shape: TOKENS, patternsEach: 1, environment: { HISTORY_MAX_BYTES: '1024MB' } };

export const scale: Workload = {
  name: 'scale',
  title: 'Ten times the topics, wildcard patterns or history',
  remote: false,
  columns: COLUMNS,
  measure: (bench) =>
    compareCosts(bench, [
      { ...BASE, name: 'Base' },
      { ...BASE, name: '10× topics', shape: { ...TOKENS, topics: TOKENS.topics * 10 } },
      { ...BASE, name: '10× patterns', patternsEach: 10 },
      {
        ...BASE,
        name: '10× history',
        environment: { ...BASE.environment, HISTORY_MAX_MESSAGES: String(DEFAULT_HISTORY * 10) },
      },
    ]),
};
