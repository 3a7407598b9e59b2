import { randomBytes } from 'node:crypto';
import { isIPv4 } from 'node:net';
import { DEFAULT_RULES, type Rule } from '../core/access/rules.ts';
import type { Limits } from '../core/limits/limits.ts';
import { loadRulesFile } from '../auth/rules-file.ts';
import { dialectRules } from '../transports/dialects/rules.ts';
import { type Capacity, capacityOf } from './capacity.ts';
import { withDialectDefaults } from './settings/dialects.ts';
import { type Environment, SettingError, type Settings } from './settings/index.ts';
import type { DrainTimes } from './shard/drain.ts';

const DEFAULT_BUDGET_BYTES = 256 * 1024 * 1024;
/** Together within the 30 seconds that Kubernetes gives a container to stop. */
const DEFAULT_DRAIN = { periodMs: 5000, timeoutMs: 20_000 };

/** All that a host has decided at its start. Plain data: every shard gets a copy. */
export interface HostConfig {
  /** Tells this run of this host from every other. */
  readonly hostId: string;
  readonly mode: 'development' | 'standard' | 'production';
  readonly settings: Settings;
  readonly limits: Limits;
  readonly rules: readonly Rule[];
  readonly capacity: Capacity;
  readonly drain: DrainTimes;
}

export function configureHost(given: Settings, environment: Environment): HostConfig {
  const hasKeys = given.jwtSecret !== undefined || given.iamJwksUrl !== undefined || given.apiKeys.length > 0;
  // Spelt otherwise and with no key, it leaves the host in development mode, on loopback, with a warning.
  const production = hasKeys && environment.NODE_ENV?.trim().toLowerCase() === 'production';
  if (environment.NODE_ENV === 'production' && !hasKeys)
    throw new SettingError('NODE_ENV=production needs JWT_SECRET, IAM_JWKS_URL or API_KEYS');
  if (given.historyStorage === 'redis' && given.redisUrl === undefined)
    throw new SettingError('HISTORY_STORAGE=redis needs REDIS_URL');
  const settings = withDialectDefaults(hasKeys ? given : forDevelopment(given), !hasKeys);
  const capacity = capacityOf(settings);
  const drain = hasKeys ? DEFAULT_DRAIN : { periodMs: 0, timeoutMs: 0 };
  return {
    hostId: randomBytes(6).toString('hex'),
    mode: production ? 'production' : hasKeys ? 'standard' : 'development',
    settings,
    limits: limitsOf(settings, capacity),
    rules: rulesOf(settings),
    capacity,
    drain: {
      periodMs: settings.drainPeriod ?? drain.periodMs,
      timeoutMs: settings.drainTimeout ?? drain.timeoutMs,
    },
  };
}

export function rulesOf({ rulesFile, dialects }: Settings): readonly Rule[] {
  try {
    return [
      ...(rulesFile === undefined ? DEFAULT_RULES : loadRulesFile(rulesFile)),
      ...dialectRules(dialects),
    ];
  } catch (error) {
    throw new SettingError(`RULES_FILE: ${(error as Error).message}`);
  }
}

function forDevelopment(settings: Settings): Settings {
  const { host = '127.0.0.1' } = settings;
  if (host !== 'localhost' && host !== '::1' && !(isIPv4(host) && host.startsWith('127.'))) {
    throw new SettingError(
      `HOST=${host}: without JWT_SECRET, IAM_JWKS_URL or API_KEYS the server listens on loopback only`,
    );
  }
  return { ...settings, host, jwtSecret: randomBytes(32).toString('base64url') };
}

function limitsOf(settings: Settings, { memoryBytes }: Capacity): Limits {
  const budgetBytes = Math.min(DEFAULT_BUDGET_BYTES, Math.floor(memoryBytes / 8));
  return {
    historyMaxMessages: settings.historyMaxMessages,
    historyMaxAgeMs: settings.historyMaxAge,
    historyMaxBytes: settings.historyMaxBytes ?? budgetBytes,
    replayMaxBytes: settings.replayMaxBytes,
    idempotencyWindowMs: settings.idempotencyWindow,
    rateLimitService: settings.rateLimitService,
    rateLimitUser: settings.rateLimitUser,
    maxConnectionsPerUser: settings.maxConnectionsPerUser,
    maxConnectionsPerOrg: settings.maxConnectionsPerOrg,
    maxMessageBytes: settings.maxMessageBytes,
    maxJsonDepth: settings.maxJsonDepth,
    maxTopicLength: settings.maxTopicLength,
    maxSubscriptions: settings.maxSubscriptions,
    maxMatchedTopics: settings.maxMatchedTopics,
    slowReaderBytes: settings.slowReaderBytes,
    slowReadersTotalBytes: settings.slowReadersTotalBytes ?? budgetBytes,
    presenceMaxMembers: settings.presenceMaxMembers,
    authExpiryWarningMs: settings.authExpiryWarning,
    streamMaxBytes: settings.streamMaxBytes,
    streamMaxOpen: settings.streamMaxOpen,
    streamMaxOpenPerTopic: settings.streamMaxOpenPerTopic,
    streamIdleTimeoutMs: settings.streamIdleTimeout,
    streamMaxDurationMs: settings.streamMaxDuration,
    streamResumeGraceMs: settings.streamResumeGrace,
  };
}
