import { InvalidArgumentError } from 'commander';
import { isRecord } from '../../core/access/shape.ts';

const UNIT_SECONDS: Record<string, number> = { '': 1, s: 1, m: 60, h: 3600, d: 86_400 };

function durationSeconds(text: string): number | undefined {
  const [, amount, unit] = /^([1-9]\d{0,8})([smhd]?)$/.exec(text) ?? [];
  return amount === undefined ? undefined : Number(amount) * UNIT_SECONDS[unit!]!;
}

export function parseDuration(text: string): number {
  const seconds = durationSeconds(text);
  if (seconds === undefined)
    throw new InvalidArgumentError('Expected a duration such as 90s, 15m, 12h or 30d.');
  return seconds;
}

/** Unix milliseconds, from that, from a duration that counts back from now, or from an ISO date. */
export function parseTime(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  const secondsAgo = durationSeconds(text);
  if (secondsAgo !== undefined) return Math.max(0, Date.now() - secondsAgo * 1000);
  if (/^\d{4}-\d\d-\d\d/.test(text) && Date.parse(text) >= 0) return Date.parse(text);
  throw new InvalidArgumentError('Expected a duration such as 10m, an ISO date, or Unix milliseconds.');
}

export function parseCount(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Expected a whole number above 0.');
  return Number(text);
}

export function parseJsonObject(text: string): Record<string, unknown> {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new InvalidArgumentError(`${(error as Error).message}.`);
  }
  if (!isRecord(value)) throw new InvalidArgumentError('Expected a JSON object.');
  return value;
}

/** For an option that may be repeated, or hold several values with commas between. */
export function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(',').map((value) => value.trim())].filter(Boolean);
}
