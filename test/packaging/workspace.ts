import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CHECKOUT, run } from './program.ts';

/** A repository with the checkout's files as they are now, committed or not, and nothing installed or built. */
export async function freshClone(folder: string): Promise<string> {
  const files = await run(CHECKOUT, ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']);
  for (const file of files.split('\0'))
    if (file && existsSync(join(CHECKOUT, file))) cpSync(join(CHECKOUT, file), join(folder, file));
  const git = [
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.invalid',
    '-c',
    'commit.gpgsign=false',
  ];
  for (const args of [['init'], ['add', '.'], ['commit', '--no-verify', '-m', 'Snapshot']])
    await run(folder, [...git, ...args]);
  return folder;
}

/** An application's folder with these files, into which npm has installed these packages. */
export async function project(
  folder: string,
  packages: string[],
  files: Record<string, string> = {},
): Promise<string> {
  mkdirSync(folder);
  for (const [name, text] of Object.entries({
    'package.json': '{"private": true, "type": "module"}',
    ...files,
  }))
    writeFileSync(join(folder, name), text);
  await run(folder, ['npm', 'install', ...packages]);
  return folder;
}

/** Test options that skip without git's file list or without a registry. In CI that is a failure instead. */
export async function needsRegistry(): Promise<{ skip: string | false }> {
  if (process.env.CI) return { skip: false };
  if (!existsSync(join(CHECKOUT, '.git'))) return { skip: 'this is not a git checkout' };
  const ask = [
    'npm',
    'view',
    'ws',
    'version',
    '--prefer-offline=false',
    '--fetch-retries=0',
    '--fetch-timeout=10000',
  ];
  return {
    skip: await run(CHECKOUT, ask).then(
      () => false as const,
      () => "npm's registry cannot be reached",
    ),
  };
}
