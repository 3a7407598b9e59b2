import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** Forbids the files under `folder` to import from the top-level folders in `above`. */
function layer(folder, above, patterns = []) {
  const regex = `^(\\.\\./)+(${above.join('|')})/`;
  const message = `${folder}/ may not import from ${above.join(', ')}: see docs/architecture.md.`;
  return {
    files: [`${folder}/**/*.{ts,tsx}`],
    rules: { 'no-restricted-imports': ['error', { patterns: [{ regex, message }, ...patterns] }] },
  };
}

const noInputOutput = {
  regex: '^node:(fs|net|http|https|http2|tls|timers|worker_threads|child_process)',
  message: 'core/ has no I/O, timers or threads.',
};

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
  layer('core', ['actors', 'transports', 'server', 'clients'], [noInputOutput]),
  layer('actors', ['transports', 'server', 'clients']),
  layer('transports', ['server', 'clients']),
  layer('clients', ['core', 'actors', 'transports', 'server']),
);
