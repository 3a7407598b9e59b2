#!/usr/bin/env node
import { Command } from 'commander';
import { RingcastError } from '../../core/errors.ts';
import { VERSION } from '../version.ts';
import { pipeCommand } from './pipe.ts';
import { publishCommand } from './publish.ts';
import { serveCommand } from './serve.ts';
import { subscribeCommand } from './subscribe.ts';
import { tokenCommand } from './token.ts';

const program = new Command('ringcast')
  .description('Self-hosted real-time pub/sub for model tokens, agent events and notifications.')
  .version(VERSION, '-v, --version')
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
