import { spawnSync } from 'node:child_process';

export const ROOT = new URL('..', import.meta.url);

/**
 * Runs npm in the checkout, and exits if it fails. Standard output is left to the command that the user asked for.
 * @param {string} command
 */
export function runNpm(command) {
  // The outer command's flags arrive in the environment, and these two are not meant for the checkout.
  const env = { ...process.env, npm_config_global: 'false', npm_config_dry_run: 'false' };
  const { status } = spawnSync(`npm ${command}`, { cwd: ROOT, env, shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}
