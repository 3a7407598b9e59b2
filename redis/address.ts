export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

/** What `REDIS_URL` says. */
export interface RedisAddress {
  readonly shape: 'standalone' | 'sentinel' | 'cluster';
  readonly tls: boolean;
  /** The server; or the sentinels; or some of the cluster's nodes. */
  readonly endpoints: readonly Endpoint[];
  readonly username: string | undefined;
  readonly password: string | undefined;
  readonly masterName: string | undefined;
  readonly database: number;
}

const URL_PARTS = /^redis(s?)(?:\+(sentinel|cluster))?:\/\/(?:(.*)@)?([^@/?#]+)(?:\/([^@?#]*))?$/i;
const ENDPOINT = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i;

/** Its errors quote nothing of the URL, any part of which might be a misplaced password. */
export function parseRedisUrl(url: string): RedisAddress {
  const parts = URL_PARTS.exec(url);
  if (!parts) {
    throw new Error(
      'expected redis://[user:password@]host[:port][/database], redis+sentinel://hosts/master or ' +
        'redis+cluster://hosts, with rediss for TLS and no query',
    );
  }
  const [, secure, kind = 'standalone', credentials = '', hosts, path = ''] = parts;
  const shape = kind.toLowerCase() as RedisAddress['shape'];
  const endpoints = hosts!.split(',').map((text) => parseEndpoint(text, shape === 'sentinel' ? 26379 : 6379));
  if (shape === 'standalone' && endpoints.length > 1)
    throw new Error('several hosts need redis+sentinel:// or redis+cluster://');
  const [username, ...password] = credentials.split(':');
  return {
    shape,
    tls: secure !== '',
    endpoints,
    username: unescaped(username!),
    password: unescaped(password.join(':')),
    ...parsePath(path, shape),
  };
}

export function nameOf({ host, port }: Endpoint): string {
  return `${host}:${port}`;
}

function parseEndpoint(text: string, usualPort: number): Endpoint {
  const [, ipv6, name, digits] = ENDPOINT.exec(text) ?? [];
  const host = ipv6 ?? name;
  const port = Number(digits ?? usualPort);
  if (host === undefined || port < 1 || port > 65535)
    throw new Error('expected each host as name[:port], with a port from 1 to 65535');
  return { host, port };
}

function parsePath(
  path: string,
  shape: RedisAddress['shape'],
): Pick<RedisAddress, 'masterName' | 'database'> {
  const segments = path.split('/').filter((segment) => segment !== '');
  const masterName = shape === 'sentinel' ? unescaped(segments.shift() ?? '') : undefined;
  if (shape === 'sentinel' && masterName === undefined)
    throw new Error("expected the master's name after the sentinels, as in redis+sentinel://a,b,c/mymaster");
  const [database = '0', ...rest] = segments;
  if (!/^\d{1,5}$/.test(database) || rest.length > 0)
    throw new Error('expected a database number as the path');
  if (shape === 'cluster' && Number(database) !== 0) throw new Error('a cluster has only database 0');
  return { masterName, database: Number(database) };
}

function unescaped(text: string): string | undefined {
  try {
    return decodeURIComponent(text) || undefined;
  } catch {
    throw new Error('a "%" in a name or password must be written %25');
  }
}
