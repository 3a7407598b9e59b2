// Writes dist/: the server as JavaScript with its types and its Lua, and the console as one page.
import { execFileSync } from 'node:child_process';
import { chmodSync, cpSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { bundlePage } from '../operator/console/bundle.ts';

const inRoot = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));

rmSync(inRoot('dist'), { recursive: true, force: true });
execFileSync(
  process.execPath,
  [inRoot('node_modules/typescript/bin/tsc'), '-p', inRoot('tsconfig.build.json')],
  {
    stdio: 'inherit',
  },
);
cpSync(inRoot('redis/script'), inRoot('dist/redis/script'), {
  recursive: true,
  filter: (path) => !path.endsWith('.ts'),
});
chmodSync(inRoot('dist/server/cli/main.js'), 0o755);
writeFileSync(inRoot('dist/operator/console/console.html'), await bundlePage());
