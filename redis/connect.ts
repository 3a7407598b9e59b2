import { isIP } from 'node:net';
import { checkServerIdentity, type ConnectionOptions } from 'node:tls';
import { type RedisOptions, ReplyError } from 'ioredis';
import type { Endpoint, RedisAddress } from './address.ts';

/** The settings that say how to reach Redis. Certificates and keys are PEM text. */
export interface RedisAccess {
  readonly redisUrl: string;
  readonly redisSentinelUsername: string | undefined;
  readonly redisSentinelPassword: string | undefined;
  readonly redisTlsCa: string | undefined;
  readonly redisTlsCert: string | undefined;
  readonly redisTlsKey: string | undefined;
  readonly redisTimeout: number;
}

type ServerOptions = Omit<RedisOptions, 'replyMapping'>;

/**
 * ioredis's options for one connection, which is never renewed: to `endpoint`, or to the master that the
 * sentinels name. Listen for `error`, and log only `describeFailure` of it.
 */
export function serverOptions(access: RedisAccess, address: RedisAddress, endpoint: Endpoint): ServerOptions {
  const tls = address.tls ? tlsOptions(access, address, endpoint) : undefined;
  const common = {
    username: address.username,
    password: address.password,
    db: address.database,
    connectTimeout: access.redisTimeout,
    connectionName: 'ringcast',
    maintNotifications: 'disabled',
    tls,
    protocol: 3,
    lazyConnect: true,
    retryStrategy: null,
    enableOfflineQueue: false,
    disconnectTimeout: 0,
    // It needs INFO, which a hosted server may refuse. With sentinels, it checks the server's role.
    enableReadyCheck: address.shape === 'sentinel',
  } as const;
  if (address.shape !== 'sentinel') return { ...common, ...endpoint };
  return {
    ...common,
    sentinels: address.endpoints.map((sentinel) => ({ ...sentinel })),
    name: address.masterName,
    sentinelUsername: access.redisSentinelUsername,
    sentinelPassword: access.redisSentinelPassword,
    sentinelCommandTimeout: access.redisTimeout,
    sentinelRetryStrategy: () => null,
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

export function isRefusal(error: unknown): boolean {
  return error instanceof ReplyError;
}

/** For the `catch` of a command that an ACL or a hosted server may withhold. */
export function orIfRefused<Value>(fallback: Value): (error: unknown) => Value {
  return (error) => {
    if (isRefusal(error)) return fallback;
    throw error;
  };
}

export function retryDelayMs(attempt: number): number {
  return Math.min(25 * 2 ** attempt, 400) * (0.75 + Math.random() / 2);
}

/** Sentinels and clusters mostly announce IP addresses, so a certificate may also name a host of the URL. */
function tlsOptions(
  access: RedisAccess,
  { shape, endpoints }: RedisAddress,
  { host }: Endpoint,
): ConnectionOptions {
  const hosts = [host, ...endpoints.map((endpoint) => endpoint.host)];
  return {
    ca: access.redisTlsCa,
    cert: access.redisTlsCert,
    key: access.redisTlsKey,
    servername: shape === 'sentinel' ? undefined : hosts.find((name) => isIP(name) === 0),
    checkServerIdentity(dialled, certificate) {
      const faults = [dialled, ...hosts].map((name) => checkServerIdentity(name, certificate));
      return faults.includes(undefined) ? undefined : faults[0];
    },
  };
}
