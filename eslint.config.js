import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

const SERVER = ['core', 'formats', 'auth', 'actors', 'redis', 'storage', 'transports', 'operator', 'server'];
const FOLDERS = [...SERVER, 'clients', 'bench', 'examples', 'scripts', 'test'];

/** Lets the files under `folder` import from no top-level folder but those in `below`, nor what `others` match. */
function layer(folder, below, others = [], within = '**/*') {
  const banned = FOLDERS.filter((name) => name !== folder && !below.includes(name));
  const message = `${folder}/ may not import from ${banned.join(', ')}: see docs/architecture.md.`;
  const patterns = [{ regex: `^(\\.\\./)+(${banned.join('|')})/`, message }, ...others];
  // The rule for imports does not look at `import()`. A selector's regex cannot hold a slash.
  const dynamic = patterns.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\x2f')}/]`,
    message,
  }));
  return {
    files: [`${folder}/${within}.{ts,tsx}`],
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', ...dynamic],
    },
  };
}

const noInputOutput = {
  regex: '^node:(fs|net|http|https|http2|tls|timers|worker_threads|child_process)',
  message: 'core/ and formats/ have no I/O, timers or threads.',
};
const noShard = {
  regex: '/shard\\.ts$',
  message: 'shard.ts wires the actors: ask for the parts that you use.',
};
const byMailbox = 'The topic side and the connection side meet only through the mailbox.';
const noTopicSide = { regex: '^\\.\\./topic/', message: byMailbox };
const noConnectionSide = { regex: '^\\.\\./(connection|publishing)/', message: byMailbox };
const noClientPackage = { regex: '^@ringcast/', message: 'The server is installed without the SDKs.' };
const noServerPackage = { regex: '^(ringcast$|node:)', message: 'clients/ runs in a browser.' };

export default defineConfig(
  globalIgnores(['**/dist/', '**/.venv/', 'bench/out/']),
  js.configs.recommended,
  tseslint.configs.strict,
  {
    languageOptions: { globals: { ...globals.node, ...globals.browser } },
    rules: {
      eqeqeq: 'error',
      // With noUncheckedIndexedAccess, `!` is how byte loops state that an index is in range.
      '@typescript-eslint/no-non-null-assertion': 'off',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  layer('core', [], [noClientPackage, noInputOutput]),
  layer('formats', ['core'], [noClientPackage, noInputOutput]),
  layer('auth', ['core'], [noClientPackage]),
  layer('actors', ['core'], [noClientPackage]),
  layer('actors', ['core'], [noClientPackage, noShard, noConnectionSide], 'topic/**/*'),
  layer('actors', ['core'], [noClientPackage, noShard, noTopicSide], '{connection,publishing}/**/*'),
  layer('redis', ['core', 'actors'], [noClientPackage]),
  layer('storage', ['core', 'actors'], [noClientPackage]),
  layer('transports', ['core', 'formats', 'auth', 'actors', 'redis'], [noClientPackage]),
  layer('operator', ['core', 'auth', 'actors', 'transports'], [noClientPackage]),
  layer('server', SERVER, [noClientPackage]),
  layer('clients', [], [noServerPackage]),
  // An example imports Ringcast by its package names, so that it can be copied out.
  layer('examples', []),
);
