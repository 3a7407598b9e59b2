import { DIALECT_CHANNELS } from '../../transports/dialects/channels.ts';
import { DIALECT_NAMES, type DialectName } from '../../transports/dialects/names.ts';
import { type Mapping, parseMapping } from '../../transports/ingress/mapping.ts';
import { REDIS_SETTINGS } from './redis.ts';
import {
  duration,
  httpUrl,
  integer,
  list,
  oneOf,
  optional,
  secret,
  setting,
  SettingError,
  size,
  text,
} from './setting.ts';

export const DIALECT_SETTINGS = {
  dialects: setting(
    'DIALECTS',
    optional(parseDialects),
    undefined,
    `Any of ${DIALECT_NAMES.join(', ')}; or none. Default: all in development mode, else none.`,
  ),
  agentUrl: secret('AGENT_URL', optional(httpUrl), 'The backend that carries out runs.'),
  agentSecret: secret(
    'AGENT_SECRET',
    optional(text),
    'Signs the requests to AGENT_URL. Default: JWT_SECRET.',
  ),
  agentTimeout: setting(
    'AGENT_TIMEOUT',
    duration(),
    '60',
    "Deadline for the status line of AGENT_URL's answer.",
  ),
  runTimeout: setting('RUN_TIMEOUT', duration(), '30m', 'How long a run may take in all.'),
  maxRunsPerUser: setting(
    'MAX_RUNS_PER_USER',
    integer(0),
    '20',
    'Runs that a user may have under way. 0 turns it off.',
  ),
  redisIngress: setting(
    'REDIS_INGRESS',
    parseIngress,
    undefined,
    'Redis channels to take in: names of dialects, or pairs such as orders:{id}=user.{id}.orders.',
  ),
  redisIngressUrl: secret(
    'REDIS_INGRESS_URL',
    REDIS_SETTINGS.redisUrl.parse,
    'The Redis of those channels. Default: REDIS_URL.',
  ),
  spacesVisibleTools: setting(
    'SPACES_VISIBLE_TOOLS',
    list(text),
    undefined,
    "Tools besides send_message whose calls a space's members see.",
  ),
  agentPlatformMaxPerUser: setting(
    'AGENT_PLATFORM_MAX_PER_USER',
    integer(0),
    '5',
    "That dialect's WebSockets per user. 0 turns it off.",
  ),
  agentPlatformMaxPerOrg: setting(
    'AGENT_PLATFORM_MAX_PER_ORG',
    integer(0),
    '100',
    'The same per organization.',
  ),
  agentPlatformMaxFrameBytes: setting(
    'AGENT_PLATFORM_MAX_FRAME_BYTES',
    size(),
    '64KB',
    "Size of a client's frame or execute body in that dialect.",
  ),
  agentPlatformIdleTimeout: setting(
    'AGENT_PLATFORM_IDLE_TIMEOUT',
    duration(),
    '5m',
    'How long its WebSocket may go without a message either way.',
  ),
};

interface Interdependent {
  readonly dialects: DialectName[] | undefined;
  readonly agentUrl: string | undefined;
  readonly agentSecret: string | undefined;
  readonly jwtSecret: string | undefined;
  readonly redisIngress: Mapping[];
  readonly redisIngressUrl: string | undefined;
  readonly redisUrl: string | undefined;
}

/** Fills in the defaults that depend on other settings. */
export function withDialectDefaults<Settings extends Interdependent>(
  settings: Settings,
  isDevelopment: boolean,
): Settings {
  const { dialects = isDevelopment ? [...DIALECT_NAMES] : [], agentSecret = settings.jwtSecret } = settings;
  const { redisIngressUrl = settings.redisUrl } = settings;
  if (settings.agentUrl !== undefined && agentSecret === undefined)
    throw new SettingError('AGENT_URL needs AGENT_SECRET or JWT_SECRET, to sign its requests with');
  if (settings.redisIngress.length > 0 && redisIngressUrl === undefined)
    throw new SettingError('REDIS_INGRESS needs REDIS_URL or REDIS_INGRESS_URL');
  return { ...settings, dialects, agentSecret, redisIngressUrl };
}

function parseDialects(value: string): DialectName[] {
  return value.toLowerCase() === 'none' ? [] : [...new Set(list(oneOf(...DIALECT_NAMES))(value))];
}

function parseIngress(value: string): Mapping[] {
  const parse = (item: string): readonly Mapping[] =>
    Object.hasOwn(DIALECT_CHANNELS, item) ? DIALECT_CHANNELS[item as DialectName] : [parseMapping(item)];
  return list(parse)(value.replace(/[\r\n]/g, ',')).flat();
}
