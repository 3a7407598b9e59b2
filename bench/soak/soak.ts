// `npm run soak [minutes]`: fails unless memory is flat under churn, and the first readers have lost nothing.
import { setTimeout as sleep } from 'node:timers/promises';
import { Churn } from './churn.ts';
import { Target } from './target.ts';
import { startWitness } from './witness.ts';

const STEP_MS = 40;
/** The load is steady after two minutes, but V8's heaps and the allocator's take this long to settle. */
const WARM_UP_MINUTES = 10;
const MAX_GROWTH = 0.03;

const soakMinutes = Number(process.argv[2] ?? 10);
if (!(soakMinutes >= 1 && soakMinutes <= 45)) throw new Error('Expected 1 to 45 minutes after the warm-up');
const minutes = WARM_UP_MINUTES + soakMinutes;

const target = await Target.start({ HISTORY_MAX_AGE: '60', IDEMPOTENCY_WINDOW: '60' });
const endWatch = await startWitness(target.port, target.token);
const churn = new Churn(target);
const startedAt = performance.now();
const timer = setInterval(() => churn.advanceTo((performance.now() - startedAt) / STEP_MS), STEP_MS);
const mediansMb: number[] = [];
while (mediansMb.length < minutes && target.fault === undefined) {
  const samples: number[] = [];
  while (samples.length < 60) samples.push(await sleep(1000, target.rssMb));
  mediansMb.push(samples.sort((one, other) => one - other)[30]!);
  console.log(
    `Minute ${mediansMb.length}: ${mediansMb.at(-1)!.toFixed(1)} MB resident`,
    JSON.stringify(churn.totals),
  );
}
clearInterval(timer);

const witness = await endWatch();
const growth = mediansMb.at(-1)! / mediansMb[WARM_UP_MINUTES - 1]! - 1;
const { fault, peakMb, cpuMs } = target;
console.log({
  growth: `${(growth * 100).toFixed(1)}%`,
  peakMb,
  cores: cpuMs / minutes / 60_000,
  witness,
  fault,
});
await target.stop();
const passed =
  growth <= MAX_GROWTH && witness.lost === 0 && churn.totals.failures === 0 && fault === undefined;
console.log(passed ? 'Passed' : 'Failed');
process.exit(passed ? 0 : 1);
