import { passed, type StepResult } from './step.ts';

export interface Search {
  /** The fastest step that passed. */
  best: StepResult | undefined;
  /** The slowest step above it, which failed. */
  limit: StepResult | undefined;
}

type Attempt = (rate: number) => Promise<StepResult>;

const LADDER_START = 20_000;
const MIN_RATE = 1_000;
const MAX_RATE = 100_000_000;
/** The search ends when a passing and a failing rate are this close. */
const PRECISION = 1.07;

/** Doubles the rate until it fails twice, and guesses the limit. Short steps will do, and warm the server. */
export async function climbLadder(attempt: Attempt): Promise<number> {
  let rate = LADDER_START;
  while (rate < MAX_RATE && (passed(await attempt(rate)) || passed(await attempt(rate)))) rate *= 2;
  return rate / Math.SQRT2;
}

/** Strides away from a guess until one rate passes and another fails, then bisects. */
export async function findBestRate(attempt: Attempt, guess: number, firstStride: number): Promise<Search> {
  const search: Search = { best: undefined, limit: undefined };
  let stride = firstStride;
  let rate = guess;
  let confirmed = false;
  while (rate >= MIN_RATE && rate <= MAX_RATE) {
    const step = await attempt(Math.round(rate));
    search[passed(step) ? 'best' : 'limit'] = step;
    if (search.best && search.limit && search.limit.rate <= search.best.rate) {
      search.limit = undefined;
      stride = firstStride;
      confirmed = false;
    }
    const { best, limit } = search;
    if (!best || !limit) {
      rate = best ? rate * stride : rate / stride;
      stride = Math.min(2, stride * stride);
    } else if (limit.rate / best.rate > PRECISION * 1.001) {
      rate = Math.sqrt(best.rate * limit.rate);
    } else if (confirmed) {
      break;
    } else {
      // One pause of the machine fails a step, so the rate that ends the search must fail twice.
      rate = limit.rate;
      confirmed = true;
    }
  }
  return search;
}
