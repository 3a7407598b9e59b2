import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';
import { ACCESS_SETTINGS } from '../server/settings/access.ts';
import { ADMIN_SETTINGS } from '../server/settings/admin.ts';
import { DIALECT_SETTINGS } from '../server/settings/dialects.ts';
import { LIMIT_SETTINGS } from '../server/settings/limits.ts';
import { NETWORK_SETTINGS } from '../server/settings/network.ts';
import { PRODUCTION_SETTINGS } from '../server/settings/production.ts';
import { REDIS_SETTINGS } from '../server/settings/redis.ts';
import { STORAGE_SETTINGS } from '../server/settings/storage.ts';
import type { Setting } from '../server/settings/setting.ts';

export const PAGE_PATH = fileURLToPath(new URL('../docs/configuration.md', import.meta.url));

const INTRODUCTION = `<!-- Written by \`npm run docs:settings\` from server/settings/. -->

# Configuration

Each setting is an environment variable, a flag of \`ringcast serve\` (\`HTTP_PORT\` is \`--http-port\`) and an option of [\`startServer\`](install.md#embedding) (\`httpPort\`). A flag wins over the environment, and that over a \`.env\` file in the working directory. A bad value stops the start, with the setting's name and what was expected. A weak secret, or a variable that is nearly a setting's name, only gets a warning in the log.

Times are seconds, or a number with \`ms\`, \`s\`, \`m\`, \`h\` or \`d\`. Sizes are bytes, or a number with \`KB\`, \`MB\` or \`GB\`, which are powers of 1,024.

| Mode | When | What differs |
| --- | --- | --- |
| Development | None of \`JWT_SECRET\`, \`IAM_JWKS_URL\` and \`API_KEYS\` is set | Loopback only, a random secret, ready-made tokens, and every dialect. |
| Standard | One of them is set | |
| Production | \`NODE_ENV=production\`, in any case | Refuses to start without a key, and refuses plaintext: see [deploying](deploy.md). |

There is no mode without authentication.`;

const SECTIONS: [heading: string, note: string, settings: Record<string, Setting<unknown>>][] = [
  ['Network', '', NETWORK_SETTINGS],
  ['Tokens and access', 'See [access](access.md).', ACCESS_SETTINGS],
  [
    'History and limits',
    'A rate is also the burst that it allows. Without Redis, each shard remembers its latest 24 MB of idempotency keys, about 55,000.',
    LIMIT_SETTINGS,
  ],
  ['Storage', 'See [storage](storage.md).', STORAGE_SETTINGS],
  ['Redis', 'See [several hosts](redis.md).', REDIS_SETTINGS],
  ['Production', 'See [deploying](deploy.md) and [operations](operations.md).', PRODUCTION_SETTINGS],
  ['Administration', 'See [administration](admin.md) and [monitoring](monitoring.md).', ADMIN_SETTINGS],
  [
    'Dialects, runs and ingress',
    'See [dialects](dialects/README.md), [runs](runs.md) and [ingress](ingress.md).',
    DIALECT_SETTINGS,
  ],
];

function row({ env, default: fallback, description }: Setting<unknown>): string {
  const meaning = description.replace(/[<*|]/g, '\\$&').replace(/\b[A-Z]+(_[A-Z]+)+\b/g, '`$&`');
  return `| \`${env}\` | ${fallback ? `\`${fallback}\`` : ''} | ${meaning} |`;
}

export async function settingsPage(): Promise<string> {
  const sections = SECTIONS.map(([heading, note, settings]) =>
    [
      `## ${heading}\n\n${note}\n`,
      '| Setting | Default | Meaning |',
      '| --- | --- | --- |',
      ...Object.values(settings).map(row),
    ].join('\n'),
  );
  return format([INTRODUCTION, ...sections].join('\n\n'), {
    ...(await resolveConfig(PAGE_PATH)),
    parser: 'markdown',
  });
}

if (import.meta.main) writeFileSync(PAGE_PATH, await settingsPage());
