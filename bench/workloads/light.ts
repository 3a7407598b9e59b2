import { holdRate, LATENCY_COLUMNS } from './steady-load.ts';
import type { Workload } from './workload.ts';

const SHAPE = { topics: 100, subscribers: 100 };
const RATE = 500;
const WARM_UP_RATE = 10_000;

export const light: Workload = {
  name: 'light',
  title: 'Light load: 500 messages a second over 100 topics',
  remote: true,
  columns: LATENCY_COLUMNS.map((column) => ({ ...column, spread: column.metric === 'p50Ms' })),
  measure: (bench) =>
    bench.repeat([...bench.field.ringcasts({}), ...bench.field.peers], (subject) =>
      bench.withRig(subject, SHAPE, async (rig) => {
        await rig.warmUp(WARM_UP_RATE);
        // Polling the clock runs code in the generator that has not been compiled yet.
        await rig.generator.step({ rate: RATE, seconds: 0.5, spin: true });
        return holdRate(bench, rig, { rate: RATE, seconds: bench.method.stepSeconds, spin: true });
      }),
    ),
};
