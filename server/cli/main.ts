#!/usr/bin/env node
import { existsSync, readFileSync } from 'node:fs';
import { Command } from 'commander';
import { RingcastError } from '../../core/errors.ts';
import { pipeCommand } from './pipe.ts';
import { publishCommand } from './publish.ts';
import { serveCommand } from './serve.ts';
import { subscribeCommand } from './subscribe.ts';
import { tokenCommand } from './token.ts';

/** Compiled, this file lies one folder deeper, under dist/. */
function version(): string {
  const places = ['../../package.json', '../../../package.json'].map(
    (path) => new URL(path, import.meta.url),
  );
  return (JSON.parse(readFileSync(places.find(existsSync)!, 'utf8')) as { version: string }).version;
}

const program = new Command('ringcast')
  .description('Self-hosted real-time pub/sub for model tokens, agent events and notifications.')
  .version(version(), '-v, --version')
  .showHelpAfterError('(add --help for usage)');

for (const command of [serveCommand(), tokenCommand(), publishCommand(), subscribeCommand(), pipeCommand()])
  program.addCommand(command.copyInheritedSettings(program));

try {
  await program.parseAsync();
} catch (error) {
  const code = error instanceof RingcastError ? ` (${error.code})` : '';
  // The callback waits for the message to be written; open sockets or input must not delay the exit.
  process.stderr.write(`error: ${(error as Error).message}${code}\n`, () => process.exit(1));
}
