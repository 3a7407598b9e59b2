// `prepare` is the one hook that npm runs both for `npm pack` and for an install from git. It also runs after
// an install of the checkout's own dependencies, which needs no build: the sources run as they are.
import { relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ROOT, runNpm } from './run-npm.js';

const {
  npm_command: command,
  npm_config_local_prefix: project = '',
  npm_config_global: global,
} = process.env;
const installsOwnDependencies =
  (command === 'install' || command === 'ci') &&
  global !== 'true' &&
  relative(project, fileURLToPath(ROOT)) === '';

if (!installsOwnDependencies) runNpm('run build');
