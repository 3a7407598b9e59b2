import { passed, type StepResult } from './step.ts';

export interface Search {
  /** The fastest step that passed. */
  best: StepResult | undefined;
  /** The slowest step above it, which failed. */
  limit: StepResult | undefined;
}

type Attempt = (rate: number) => Promise<StepResult>;

export const LADDER_START = 20_000;
const MIN_RATE = 1_000;
const MAX_RATE = 100_000_000;
/** The search ends when a passing and a failing rate are this close. */
const PRECISION = 1.07;

/**
 * Doubles the rate and guesses the limit; short steps will do. A server that batches under load keeps its p99
 * near one value over a wide range of rates, so one failed rung is not the end: two in a row are.
 */
export async function climbLadder(attempt: Attempt): Promise<number> {
  let highestPassed = LADDER_START / 2;
  for (
    let rate = LADDER_START;
    rate <= Math.min(MAX_RATE, Math.max(highestPassed, LADDER_START) * 4);
    rate *= 2
  )
    if (passed(await attemptTwice(attempt, rate))) highestPassed = rate;
  return highestPassed * Math.SQRT2;
}

/** Strides away from a guess until one rate passes and another fails, then bisects. */
export async function findBestRate(attempt: Attempt, guess: number, stride: number): Promise<Search> {
  const search: Search = { best: undefined, limit: undefined };
  let rate = guess;
  while (rate >= MIN_RATE && rate <= MAX_RATE) {
    const step = await attemptTwice(attempt, Math.round(rate));
    search[passed(step) ? 'best' : 'limit'] = step;
    const { best, limit } = search;
    if (best && limit) {
      if (limit.rate / best.rate <= PRECISION * 1.001) break;
      rate = Math.sqrt(best.rate * limit.rate);
    } else {
      rate = best ? rate * stride : rate / stride;
      stride = Math.min(2, stride * stride);
    }
  }
  return search;
}

/** One pause of the machine or of a JIT compiler fails a step, so a rate must fail twice. Failing steps stop early. */
async function attemptTwice(attempt: Attempt, rate: number): Promise<StepResult> {
  const step = await attempt(rate);
  return passed(step) ? step : attempt(rate);
}
