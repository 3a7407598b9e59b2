import { type Environment, SETTINGS, type Settings } from './index.ts';
import { misspellingsIn } from './misspellings.ts';

/** As long as the hash, which RFC 7518 asks of an HS256 key. */
const MIN_JWT_SECRET_BYTES = 32;
const MIN_SECRET_BYTES = 16;
const MAKE_ONE = 'make one with "openssl rand -hex 32"';
const LOOPBACK = /^(localhost|127\.[\d.]+|\[::1\])$/;

/** What is probably a mistake, but is no reason not to start. No warning quotes a value. */
export function warningsFor(settings: Settings, mode: string, environment: Environment): string[] {
  return [
    ...misspellingsIn(environment).map(
      ([given, meant]) => `${given} is not a setting. Did you mean ${meant}?`,
    ),
    ...missedProduction(mode, environment),
    ...weakSecrets(settings),
    ...looseTrust(settings),
    ...withoutEffect(settings),
  ];
}

function* missedProduction(mode: string, { NODE_ENV = '' }: Environment): Generator<string> {
  if (mode === 'production' || !/^\W*(pro?d|live)/i.test(NODE_ENV)) return;
  yield mode === 'development'
    ? 'This host is in development mode, whatever NODE_ENV says: set JWT_SECRET, IAM_JWKS_URL or API_KEYS'
    : 'NODE_ENV is not "production", so plaintext is not refused';
}

function* weakSecrets(settings: Settings): Generator<string> {
  const { jwtSecret, apiKeys } = settings;
  if (isShorter(jwtSecret, MIN_JWT_SECRET_BYTES))
    yield `JWT_SECRET is shorter than ${MIN_JWT_SECRET_BYTES} bytes, so one token is enough to guess it; ${MAKE_ONE}`;
  if (jwtSecret?.startsWith('-----BEGIN '))
    yield 'JWT_SECRET is a PEM key, and whoever has that text can sign tokens; for a public key use IAM_JWKS_URL';
  if (apiKeys.some(({ key }) => isShorter(key, MIN_SECRET_BYTES)))
    yield `API_KEYS has a key shorter than ${MIN_SECRET_BYTES} bytes; ${MAKE_ONE}`;
  for (const key of ['authzSecret', 'agentSecret', 'webhookSecret', 'metricsToken'] as const)
    if (isShorter(settings[key], MIN_SECRET_BYTES))
      yield `${SETTINGS[key].env} is shorter than ${MIN_SECRET_BYTES} bytes; ${MAKE_ONE}`;
}

function* looseTrust({ iamJwksUrl, iamUrl, jwtAudience, trustedProxies }: Settings): Generator<string> {
  if (trustedProxies.flat().some((range) => range.endsWith('/0')))
    yield 'TRUSTED_PROXIES covers every address, so any client can claim to have used TLS';
  if (iamJwksUrl === undefined) return;
  if (iamUrl === undefined && jwtAudience === undefined)
    yield "Set IAM_URL and JWT_AUDIENCE: some providers sign every customer's tokens with the keys at IAM_JWKS_URL";
  const { protocol, hostname } = new URL(iamJwksUrl);
  if (protocol === 'http:' && !LOOPBACK.test(hostname))
    yield 'IAM_JWKS_URL is not https://, so whoever can alter its answer can sign tokens';
}

function* withoutEffect(settings: Settings): Generator<string> {
  const hasUrl = (scheme: RegExp): boolean =>
    [settings.redisUrl, settings.redisIngressUrl].some((url) => scheme.test(url ?? ''));
  const needs = [
    [
      ['redisTlsCa', 'redisTlsCert', 'redisTlsKey'],
      hasUrl(/^rediss/i),
      'a REDIS_URL that begins with rediss',
    ],
    [
      ['redisSentinelUsername', 'redisSentinelPassword'],
      hasUrl(/^\w+\+sentinel/i),
      'a REDIS_URL with +sentinel',
    ],
    [['authzSecret'], settings.authzUrl !== undefined, 'AUTHZ_URL'],
    [['webhookSecret'], settings.webhookUrl !== undefined, 'WEBHOOK_URL'],
  ] as const;
  for (const [keys, isMet, need] of needs)
    for (const key of keys)
      if (!isMet && settings[key] !== undefined) yield `${SETTINGS[key].env} does nothing without ${need}`;
}

function isShorter(secret: string | undefined, leastBytes: number): boolean {
  return secret !== undefined && Buffer.byteLength(secret) < leastBytes;
}
