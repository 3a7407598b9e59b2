/** One setting: an environment variable, a CLI flag, and an option of `startServer`. */
export interface Setting<Value> {
  readonly env: string;
  readonly description: string;
  /** As it would be written in the environment. */
  readonly default?: string;
  /** A secret's value is never echoed. */
  readonly secret?: boolean;
  /** Throws an Error that says what was expected. Gets '' when the setting is unset and has no default. */
  readonly parse: (text: string) => Value;
}

export type Parsed<Table extends Record<string, Setting<unknown>>> = {
  readonly [Key in keyof Table]: ReturnType<Table[Key]['parse']>;
};

export class SettingError extends Error {
  override readonly name = 'SettingError';
}

export function setting<Value>(
  env: string,
  parse: (text: string) => Value,
  fallback: string | undefined,
  description: string,
): Setting<Value> {
  return { env, parse, description, ...(fallback !== undefined && { default: fallback }) };
}

export function secret<Value>(
  env: string,
  parse: (text: string) => Value,
  description: string,
): Setting<Value> {
  return { env, parse, description, secret: true };
}

export function text(value: string): string {
  return value;
}

export function optional<Value>(parse: (text: string) => Value): (text: string) => Value | undefined {
  return (value) => (value === '' ? undefined : parse(value));
}

export function integer(least: number, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (value) => {
    if (/^\d+$/.test(value) && Number(value) >= least && Number(value) <= most) return Number(value);
    throw new Error(
      `expected a whole number ${most < Number.MAX_SAFE_INTEGER ? `from ${least} to ${most}` : `of ${least} or more`}`,
    );
  };
}

const UNIT_SECONDS: Record<string, number> = { ms: 0.001, '': 1, s: 1, m: 60, h: 3600, d: 86_400 };

/** Seconds, or a number with `ms`, `s`, `m`, `h` or `d`. Parses to milliseconds. */
export function duration(leastMs = 1, mostMs = 2 ** 31 - 1): (text: string) => number {
  return (value) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(ms|s|m|h|d)?$/.exec(value) ?? [];
    const ms = Math.round(Number(amount) * UNIT_SECONDS[unit]! * 1000);
    if (ms >= leastMs && ms <= mostMs) return ms;
    throw new Error(
      `expected seconds from ${leastMs / 1000} to ${Math.floor(mostMs / 1000)}, or a time such as 500ms or 2m`,
    );
  };
}

/** Bytes, or a number with `KB`, `MB` or `GB`, which are powers of 1,024. */
export function size(leastBytes = 1, mostBytes = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (value) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(?:([kmg])i?)?b?$/.exec(value.toLowerCase()) ?? [];
    const bytes = Math.round(Number(amount) * 1024 ** (unit === '' ? 0 : 'kmg'.indexOf(unit) + 1));
    if (bytes >= leastBytes && bytes <= mostBytes) return bytes;
    const range =
      mostBytes < Number.MAX_SAFE_INTEGER ? `from ${leastBytes} to ${mostBytes}` : `of ${leastBytes} or more`;
    throw new Error(`expected a number of bytes ${range}, or a size such as 256KB`);
  };
}

export function oneOf<Choice extends string>(...choices: Choice[]): (text: string) => Choice {
  return (value) => {
    const choice = choices.find((candidate) => candidate === value.toLowerCase());
    if (choice !== undefined) return choice;
    throw new Error(`expected one of ${choices.join(', ')}`);
  };
}

export function boolean(value: string): boolean {
  return ['true', '1', 'yes', 'on'].includes(
    oneOf('true', 'false', '1', '0', 'yes', 'no', 'on', 'off')(value),
  );
}

export function list<Item>(parse: (text: string) => Item): (text: string) => Item[] {
  return (value) =>
    value
      .split(',')
      .map((item) => item.trim())
      .filter((item) => item !== '')
      .map(parse);
}

export function httpUrl(value: string): string {
  if (URL.canParse(value) && /^https?:$/.test(new URL(value).protocol)) return value;
  throw new Error('expected an http:// or https:// URL');
}
