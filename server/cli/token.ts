import { Command, Option } from 'commander';
import { parseGrants } from '../../core/access/grants.ts';
import { collect, parseDuration, parseJsonObject } from './arguments.ts';
import { Target } from './target.ts';

interface TokenOptions {
  readonly sub?: string;
  readonly org?: string;
  readonly name?: string;
  readonly service?: boolean;
  readonly admin?: boolean;
  readonly session?: string[];
  readonly sharedSession?: string[];
  readonly agent?: string[];
  readonly space?: string[];
  readonly room?: string[];
  readonly subscribe?: string[];
  readonly publish?: string[];
  readonly claims?: Record<string, unknown>;
  readonly expiresIn: number;
  readonly jwtSecret?: string;
  readonly url?: string;
}

export function tokenCommand(): Command {
  return new Command('token')
    .summary('print a signed token')
    .description('Print a token signed with JWT_SECRET, or with the key of the running development server.')
    .argument('[id]', 'the user or service (default: "dev", who is in org "dev" and owns session "demo")')
    .option('--sub <id>', 'the same as the argument')
    .option('--org <id>', 'the organisation')
    .option('--name <name>', 'the name shown in presence')
    .option('--service', 'a service, which may publish and subscribe anywhere')
    .option('--admin', 'a service that may also use the admin routes and the console')
    .option('--session <ids>', 'chat sessions that the user owns', collect)
    .option('--shared-session <ids>', 'chat sessions shared with the user', collect)
    .option('--agent <ids>', 'agents whose events the user may read', collect)
    .option('--space <ids>', 'spaces that the user is a member of', collect)
    .option('--room <ids>', 'rooms that the user is a member of', collect)
    .option('--subscribe <patterns>', 'direct grants to subscribe', collect)
    .option('--publish <patterns>', 'direct grants to publish', collect)
    .option('--claims <json>', 'further claims, as a JSON object', parseJsonObject)
    .addOption(
      new Option('--expires-in <duration>', 'such as 90s, 15m, 12h or 30d')
        .argParser(parseDuration)
        .default(3600, '1h'),
    )
    .option('--jwt-secret <secret>', 'the signing secret (default: JWT_SECRET)')
    .option('--url <url>', 'the development server, when it is not on HTTP_PORT')
    .addHelpText(
      'after',
      '\nExamples:\n  ringcast token ada --org acme --session abc\n  ringcast token billing --service --publish "user.*.alerts" --expires-in 30d',
    )
    .action(printToken);
}

async function printToken(id: string | undefined, options: TokenOptions): Promise<void> {
  const target = new Target(options);
  const key = target.signingKey(options.jwtSecret);
  if (!key)
    throw new Error(
      'No key to sign with: set JWT_SECRET, or start a development server with "ringcast serve"',
    );
  const role = options.admin ? 'admin' : options.service ? 'service' : undefined;
  const scope = role && target.scopeOf(role);
  console.log(await target.sign(key, claimsOf(id ?? options.sub, scope, options), options.expiresIn));
}

function claimsOf(
  id: string | undefined,
  scope: string | undefined,
  options: TokenOptions,
): Record<string, unknown> {
  if (id === '') throw new Error('The id is empty');
  const isDevelopmentUser = id === undefined && scope === undefined && options.claims?.sub === undefined;
  return {
    sub: id ?? (isDevelopmentUser ? 'dev' : 'ringcast-cli'),
    org_id: options.org ?? (isDevelopmentUser ? 'dev' : undefined),
    name: options.name,
    scope,
    sessions: options.session ?? (isDevelopmentUser ? ['demo'] : undefined),
    shared_sessions: options.sharedSession,
    agents: options.agent,
    spaces: options.space,
    rooms: options.room,
    pubsub: (options.subscribe ?? options.publish) && parseGrants(options),
    ...options.claims,
  };
}
