import { readFileSync } from 'node:fs';
import { parseRedisUrl } from '../../redis/address.ts';
import { duration, oneOf, optional, secret, setting, text } from './setting.ts';

function redisUrl(value: string): string {
  parseRedisUrl(value);
  return value;
}

function keyPrefix(value: string): string {
  if (/^[\w.:-]{1,64}$/.test(value)) return value;
  throw new Error('expected 1 to 64 of A-Z a-z 0-9 _ . : -');
}

/** Never quotes the value, which may be a key that was pasted in place of its path. */
function pemFile(path: string): string {
  let content: string;
  try {
    content = readFileSync(path, 'utf8');
  } catch (error) {
    throw new Error(`the file cannot be read (${(error as NodeJS.ErrnoException).code})`, { cause: error });
  }
  if (content.includes('-----BEGIN ')) return content;
  throw new Error('expected a PEM file');
}

export const REDIS_SETTINGS = {
  redisUrl: secret(
    'REDIS_URL',
    optional(redisUrl),
    'Joins hosts into one server: redis://, redis+sentinel:// or redis+cluster://, with rediss for TLS.',
  ),
  redisPrefix: setting(
    'REDIS_PREFIX',
    keyPrefix,
    'ringcast',
    'Begins every key and channel. Hosts with the same prefix are one server.',
  ),
  historyStorage: setting(
    'HISTORY_STORAGE',
    optional(oneOf('redis', 'memory')),
    undefined,
    'Where history is kept: redis or memory. Default: redis with REDIS_URL, else memory.',
  ),
  redisTimeout: setting(
    'REDIS_TIMEOUT',
    duration(100, 60_000),
    '3',
    'How long a request waits for Redis, and the silence after which a link to it is replaced.',
  ),
  redisLease: setting(
    'REDIS_LEASE',
    duration(500, 60_000),
    '10',
    "A host's silence after which the others drop its members, connections and producers.",
  ),
  redisSentinelUsername: setting(
    'REDIS_SENTINEL_USERNAME',
    optional(text),
    undefined,
    "The sentinels' own ACL user.",
  ),
  redisSentinelPassword: secret('REDIS_SENTINEL_PASSWORD', optional(text), "The sentinels' own password."),
  redisTlsCa: secret(
    'REDIS_TLS_CA',
    optional(pemFile),
    "A PEM file of the authorities to trust for Redis's certificate.",
  ),
  redisTlsCert: secret(
    'REDIS_TLS_CERT',
    optional(pemFile),
    'A PEM file with a client certificate for Redis.',
  ),
  redisTlsKey: secret('REDIS_TLS_KEY', optional(pemFile), 'A PEM file with its key.'),
};
