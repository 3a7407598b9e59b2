import { climbLadder, findBestRate, LADDER_START } from '../load/rate-search.ts';
import type { Rig } from '../load/rig.ts';
import type { Shape } from '../load/shape.ts';
import { generatorWasLimit, type StepResult } from '../load/step.ts';
import type { Subject } from '../servers/subject.ts';
import { COST_COLUMNS, holdRate, LATENCY_COLUMNS, valuesOf } from './steady-load.ts';
import type { Bench, Field, Finding, Workload } from './workload.ts';

export const BROADCAST: Shape = { topics: 1, subscribers: 1000 };
export const TOKENS: Shape = { topics: 1000, subscribers: 1000 };

const LADDER_STEP_SECONDS = 0.4;
const STRIDE_FROM_LADDER = 1.145;
const STRIDE_FROM_LAST_RESULT = 1.07;

async function searchOnce(bench: Bench, rig: Rig, lastRate: number | undefined): Promise<Finding> {
  const steps: StepResult[] = [];
  const attempt = (seconds: number) => async (rate: number) => {
    const step = await rig.step({ rate, seconds, stopWhenFailed: true });
    steps.push(step);
    return step;
  };
  await rig.warmUp(lastRate ? lastRate / 2 : LADDER_START);
  const guess = lastRate ?? (await climbLadder(attempt(LADDER_STEP_SECONDS)));
  const stride = lastRate ? STRIDE_FROM_LAST_RESULT : STRIDE_FROM_LADDER;
  const { best, limit } = await findBestRate(attempt(bench.method.stepSeconds), guess, stride);
  if (!best) throw new Error('no rate was low enough to pass');
  const values = { ...valuesOf(best), bestRate: best.rate };
  return { values, generatorLimited: !limit || generatorWasLimit(limit), steps };
}

function throughput(
  name: string,
  title: string,
  shape: Shape,
  subjects: (field: Field) => Subject[],
): Workload {
  return {
    name,
    title,
    remote: true,
    columns: [
      { metric: 'bestRate', label: 'Best deliveries/s', spread: true },
      ...LATENCY_COLUMNS,
      ...COST_COLUMNS,
      { metric: 'bytesPerDelivery', label: 'Bytes' },
    ],
    measure(bench) {
      const { rate, stepSeconds } = bench.method;
      const lastRates = new Map<Subject, number>();
      return bench.repeat(subjects(bench.field), (subject) =>
        bench.withRig(subject, shape, async (rig) => {
          if (rate) {
            await rig.warmUp(rate);
            return holdRate(bench, rig, { rate, seconds: stepSeconds });
          }
          const finding = await searchOnce(bench, rig, lastRates.get(subject));
          lastRates.set(subject, finding.values.bestRate!);
          return finding;
        }),
      );
    },
  };
}

const everyServer = (field: Field) => [...field.ringcasts({}), ...field.peers];

export const broadcast = throughput(
  'broadcast',
  'Broadcast: 1 topic × 1,000 subscribers',
  BROADCAST,
  everyServer,
);

/** WebSocket is measured again, so that the two take turns and the machine's drift falls on both. */
export const sse = throughput('sse', 'Broadcast over SSE', BROADCAST, (field) =>
  field.ringcasts({ name: 'SSE', transport: 'sse' }, { name: 'WebSocket' }),
);

export const tokens = throughput('tokens', 'Tokens: 1,000 topics × 1 subscriber', TOKENS, everyServer);

export const pipes = throughput('pipes', '1,000 piped OpenAI streams to SSE readers', TOKENS, (field) =>
  field.ringcasts({ transport: 'sse', piped: true }),
);
