import { parseProxyRange } from '../../transports/http/proxies.ts';
import { duration, integer, list, optional, secret, setting, size, text } from './setting.ts';

const MB = 1024 * 1024;

export const PRODUCTION_SETTINGS = {
  tlsCert: setting(
    'TLS_CERT',
    optional(text),
    undefined,
    'Certificate chain in PEM: a path, or the text. Turns on TLS and HTTP/2.',
  ),
  tlsKey: secret('TLS_KEY', optional(text), 'Its private key in PEM: a path, or the text.'),
  trustedProxies: setting(
    'TRUSTED_PROXIES',
    list(parseProxyRange),
    undefined,
    'Proxies that may say that a client used TLS: addresses, CIDR ranges, loopback or private, separated by commas.',
  ),
  drainPeriod: setting(
    'DRAIN_PERIOD',
    optional(duration(0, 3_600_000)),
    undefined,
    'Time over which a stopping host moves its clients off. Default: 5; 0 in development mode.',
  ),
  drainTimeout: setting(
    'DRAIN_TIMEOUT',
    optional(duration(0, 86_400_000)),
    undefined,
    'Time that a stopping host gives piped streams to finish. Default: 20; 0 in development mode.',
  ),
  shardTimeout: setting(
    'SHARD_TIMEOUT',
    duration(1000),
    '10',
    'How long a shard may be stuck before it is replaced.',
  ),
  maxMemory: setting(
    'MAX_MEMORY',
    optional(size(128 * MB)),
    undefined,
    "The memory that other defaults are fitted to. Default: the container's limit, or the machine's memory.",
  ),
  maxConnections: setting(
    'MAX_CONNECTIONS',
    optional(integer(1)),
    undefined,
    'WebSocket and SSE connections on a host. Default: what MAX_MEMORY and the limit on open files allow.',
  ),
  maxPendingConnections: setting(
    'MAX_PENDING_CONNECTIONS',
    optional(integer(1)),
    undefined,
    'Sockets on a host that have shown no valid token yet. Default: what MAX_MEMORY allows, up to 20000.',
  ),
  subscriptionsMaxBytes: setting(
    'SUBSCRIPTIONS_MAX_BYTES',
    optional(size(1024)),
    undefined,
    'Memory for all subscriptions on a host. Default: an eighth of MAX_MEMORY.',
  ),
  rateLimitSubscribe: setting(
    'RATE_LIMIT_SUBSCRIBE',
    integer(0),
    '1000',
    "Subscribe requests a second per user on a host, and per service's connection. 0 turns it off.",
  ),
};
