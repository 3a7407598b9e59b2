// Lets `npm start` and `npm test` work in a fresh clone. Plain JavaScript: it runs before Node 26 is installed.
import { existsSync, readFileSync } from 'node:fs';
import { ROOT, runNpm } from './run-npm.js';

/**
 * @param {string} path
 * @returns {Record<string, { version?: string, optional?: boolean }>}
 */
function packagesIn(path) {
  const file = new URL(path, ROOT);
  return existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')).packages : {};
}

/** npm records what it has installed once it has succeeded, so this also holds after a user's own `npm ci`. */
function matchesLockFile() {
  const installed = packagesIn('node_modules/.package-lock.json');
  return Object.entries(packagesIn('package-lock.json')).every(
    ([path, { version, optional }]) =>
      path === '' || optional || (path in installed && installed[path]?.version === version),
  );
}

if (!matchesLockFile()) {
  console.error('Installing dependencies…');
  runNpm('install --include=dev --no-save --no-audit --no-fund --loglevel=error');
}
// The `node` package fetches its binary in an install script, which npm may have been told to skip.
if (!['node', 'node.exe'].some((name) => existsSync(new URL(`node_modules/node/bin/${name}`, ROOT)))) {
  runNpm('rebuild node --ignore-scripts=false --loglevel=error');
}
