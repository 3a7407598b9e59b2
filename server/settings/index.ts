import { ACCESS_SETTINGS } from './access.ts';
import { ADMIN_SETTINGS } from './admin.ts';
import { DIALECT_SETTINGS } from './dialects.ts';
import type { Environment } from './environment.ts';
import { LIMIT_SETTINGS } from './limits.ts';
import { NETWORK_SETTINGS } from './network.ts';
import { PRODUCTION_SETTINGS } from './production.ts';
import { REDIS_SETTINGS } from './redis.ts';
import { type Parsed, type Setting, SettingError } from './setting.ts';
import { STORAGE_SETTINGS } from './storage.ts';

export { type Environment, loadEnvironment } from './environment.ts';
export { SettingError };

export const SETTINGS = {
  ...NETWORK_SETTINGS,
  ...ACCESS_SETTINGS,
  ...LIMIT_SETTINGS,
  ...STORAGE_SETTINGS,
  ...REDIS_SETTINGS,
  ...PRODUCTION_SETTINGS,
  ...ADMIN_SETTINGS,
  ...DIALECT_SETTINGS,
};

/** Parsed values, with times in milliseconds. Plain data, so that it can be sent to a thread. */
export type Settings = Parsed<typeof SETTINGS>;

/** Each setting under its name in camelCase, with the value that the variable would have; times are in seconds. */
export type ServerOptions = {
  readonly [Key in keyof Settings]?: string | number | boolean | object | undefined;
};

/** An option wins over the environment, and that over the default. */
export function resolveSettings(options: ServerOptions, environment: Environment): Settings {
  const unknown = Object.keys(options).find((key) => !Object.hasOwn(SETTINGS, key));
  if (unknown !== undefined) throw new SettingError(`There is no setting ${JSON.stringify(unknown)}`);
  const entries = Object.entries<Setting<unknown>>(SETTINGS).map(([key, setting]) => {
    const given = asText(options[key as keyof Settings]) ?? environment[setting.env]?.trim();
    try {
      return [key, setting.parse(given || (setting.default ?? ''))];
    } catch (error) {
      const shown = setting.secret ? '' : `=${JSON.stringify(given)}`;
      throw new SettingError(`${setting.env}${shown}: ${(error as Error).message}`);
    }
  });
  return Object.fromEntries(entries) as Settings;
}

function asText(value: ServerOptions[keyof Settings]): string | undefined {
  if (value === undefined) return undefined;
  if (typeof value !== 'object' || value instanceof URL) return String(value);
  return Array.isArray(value) && value.every((item) => typeof item === 'string')
    ? value.join(',')
    : JSON.stringify(value);
}
