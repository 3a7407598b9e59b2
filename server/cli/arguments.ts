import { InvalidArgumentError } from 'commander';
import { isRecord } from '../../core/access/shape.ts';
import { duration } from '../settings/setting.ts';

const parseMs = duration(1000, 3650 * 86_400_000);

/** In whole seconds. */
export function parseDuration(text: string): number {
  try {
    return Math.round(parseMs(text) / 1000);
  } catch {
    throw new InvalidArgumentError('Expected a duration from 1s to 3650d, such as 90s, 15m or 12h.');
  }
}

/** Unix milliseconds, from that, from a duration that counts back from now, or from an ISO date. */
export function parseTime(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  if (/^[\d.]+[smhd]$/.test(text)) return Date.now() - parseDuration(text) * 1000;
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
