// `npm run soak [minutes]`: fails unless memory is flat under churn, and the first readers have lost nothing.
import { setTimeout as sleep } from 'node:timers/promises';
import { Churn } from './churn.ts';
import { Target } from './target.ts';
import { startWitness } from './witness.ts';

const STEP_MS = 40;
/** History and idempotency keys last a minute here, so the load is steady well before this. */
const WARM_UP_MINUTES = 3;
const MAX_GROWTH = 0.05;

const minutes = Number(process.argv[2] ?? 10);
if (!(minutes >= WARM_UP_MINUTES + 2 && minutes <= 55))
  throw new Error(`Expected ${WARM_UP_MINUTES + 2} to 55 minutes`);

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
const growth = mediansMb.at(-1)! / mediansMb[WARM_UP_MINUTES]! - 1;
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
