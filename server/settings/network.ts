import { duration, httpUrl, integer, list, oneOf, optional, setting, text } from './setting.ts';

function origin(value: string): string {
  return value === '*' ? value : new URL(httpUrl(value)).origin;
}

export const NETWORK_SETTINGS = {
  host: setting(
    'HOST',
    optional(text),
    undefined,
    'Address to listen on. Default: every address; loopback in development mode.',
  ),
  httpPort: setting(
    'HTTP_PORT',
    integer(0, 65_535),
    '8056',
    'A port that serves every route. 0 picks a free one.',
  ),
  wsPort: setting(
    'WS_PORT',
    integer(0, 65_535),
    '8057',
    'A second such port. Set it to HTTP_PORT to have only one.',
  ),
  workers: setting(
    'WORKERS',
    optional(integer(0, 256)),
    undefined,
    'Shard threads; 0 runs one shard in the primary. Default: the cores available.',
  ),
  corsOrigins: setting(
    'CORS_ORIGINS',
    list(origin),
    '*',
    'Origins whose pages may use the server, separated by commas.',
  ),
  authTimeout: setting('AUTH_TIMEOUT', duration(), '5', 'Time for a WebSocket to authenticate.'),
  heartbeatTimeout: setting(
    'HEARTBEAT_TIMEOUT',
    duration(),
    '30',
    'Silence after which a WebSocket is closed. It is pinged at five sixths of this.',
  ),
  sseKeepalive: setting('SSE_KEEPALIVE', duration(), '15', 'Time between SSE keepalive comments.'),
  requestTimeout: setting(
    'REQUEST_TIMEOUT',
    duration(),
    '10',
    "Time for a request's headers, and again for its body unless that is a stream.",
  ),
  keepAliveTimeout: setting(
    'KEEP_ALIVE_TIMEOUT',
    duration(100, 86_400_000),
    '620',
    "How long an HTTP connection stays open between requests. Keep it above your load balancer's.",
  ),
  logLevel: setting(
    'LOG_LEVEL',
    oneOf('fatal', 'error', 'warn', 'info', 'debug', 'trace', 'silent'),
    'info',
    'The least severe level that is logged.',
  ),
};
