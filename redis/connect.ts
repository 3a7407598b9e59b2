import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { type Endpoint, parseRedisUrl, type RedisAddress } from './address.ts';

/** The settings that say how to reach Redis. Certificates and keys are PEM text. */
export interface RedisAccess {
  readonly redisUrl: string;
  readonly redisSentinelPassword: string | undefined;
  readonly redisTlsCa: string | undefined;
  readonly redisTlsCert: string | undefined;
  readonly redisTlsKey: string | undefined;
  readonly redisTimeout: number;
}

type ServerOptions = Omit<RedisOptions, 'replyMapping'>;

/**
 * A client that reconnects and subscribes again by itself, for ever. Listen for `error`, and log only
 * `describeFailure` of it. Import this module lazily: it loads ioredis.
 */
export function connectRedis(access: RedisAccess): Redis | Cluster {
  const address = parseRedisUrl(access.redisUrl);
  const options = { ...serverOptions(access, address), maxRetriesPerRequest: null };
  if (address.shape !== 'cluster') return new Redis({ ...options, retryStrategy: retryDelayMs });
  const { host, port, tls, ...shared } = options;
  return new Cluster([...address.endpoints], {
    redisOptions: { ...shared, tls: tls && { ...(tls as ConnectionOptions), servername: undefined } },
    clusterRetryStrategy: retryDelayMs,
    // Certificates name hosts, so names must reach TLS unresolved.
    dnsLookup: (name, found) => found(null, name),
  });
}

/** ioredis's options for one server: `endpoint`, or the master that the sentinels name. */
export function serverOptions(
  access: RedisAccess,
  address: RedisAddress,
  endpoint: Endpoint = address.endpoints[0]!,
): ServerOptions {
  const tls = address.tls ? tlsOptions(access, address, endpoint) : undefined;
  const common = {
    username: address.username,
    password: address.password,
    db: address.database,
    connectTimeout: access.redisTimeout,
    connectionName: 'ringcast',
    maintNotifications: 'disabled',
    tls,
  } as const;
  if (address.shape !== 'sentinel') return { ...common, ...endpoint };
  return {
    ...common,
    sentinels: address.endpoints.map((sentinel) => ({ ...sentinel })),
    name: address.masterName,
    sentinelPassword: access.redisSentinelPassword,
    sentinelCommandTimeout: access.redisTimeout,
    sentinelTLS: tls,
    enableTLSForSentinelMode: address.tls,
    failoverDetector: true,
  };
}

/** Only the message: ioredis hangs the failed command on its errors, and that holds users' data. */
export function describeFailure(error: unknown): string {
  const { message, code } = error as NodeJS.ErrnoException;
  // Redis quotes the arguments of a command that it does not know, and those of HELLO have the password.
  return (message || code || 'unknown error').replace(/,? with args beginning with.*/s, '');
}

export function retryDelayMs(attempt: number): number {
  return Math.min(25 * 2 ** attempt, 400) * (0.75 + Math.random() / 2);
}

function tlsOptions(access: RedisAccess, { shape }: RedisAddress, { host }: Endpoint): ConnectionOptions {
  const servername = shape !== 'sentinel' && isIP(host) === 0 ? host : undefined;
  return { ca: access.redisTlsCa, cert: access.redisTlsCert, key: access.redisTlsKey, servername };
}
