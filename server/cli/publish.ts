import { buffer, text } from 'node:stream/consumers';
import { Command } from 'commander';
import { decodeText } from '../../core/text.ts';
import { checkTopic } from '../../core/topic.ts';
import { parseDuration } from './arguments.ts';
import { call, topicPath } from './request.ts';
import { Target, withTargetOptions, type TargetOptions } from './target.ts';

const TIMEOUT_MS = 30_000;

interface PublishOptions extends TargetOptions {
  readonly data?: string;
  readonly type?: string;
  readonly ttl?: number;
  readonly transient?: boolean;
  readonly idempotencyKey?: string;
}

export function publishCommand(): Command {
  const command = new Command('publish')
    .summary('publish one message')
    .description('Publish one message, and print its id and position.')
    .argument('<topic>', 'the topic')
    .argument('[data]', 'JSON, or plain words, which are sent as a string (default: standard input)')
    .option('-d, --data <data>', 'the same as the argument')
    .option('-t, --type <type>', 'the message type (default: "message")')
    .option('--ttl <duration>', 'how long history keeps it', parseDuration)
    .option('--transient', 'deliver it, but keep it out of history')
    .option('--idempotency-key <key>', 'a repeat with the same key publishes nothing');
  return withTargetOptions(command)
    .addHelpText(
      'after',
      `\nExample:\n  ringcast publish user.ada.alerts '{"text": "Hello"}' --type notification`,
    )
    .action(publish);
}

async function publish(topic: string, argument: string | undefined, options: PublishOptions): Promise<void> {
  checkTopic(topic, Infinity);
  const target = new Target(options);
  const { type = 'message', ttl, transient, idempotencyKey } = options;
  const given = argument ?? options.data;
  const data = asJson(given === undefined || given === '-' ? await readInput() : given);
  // The data is spliced in as text, so that its numbers and escapes arrive as they were written.
  const body = `${JSON.stringify({ type, ttl, transient }).slice(0, -1)},"data":${data}}`;
  const response = await call(target, {
    method: 'POST',
    path: topicPath(topic, 'messages'),
    headers: {
      'content-type': 'application/json',
      ...(idempotencyKey && { 'idempotency-key': idempotencyKey }),
    },
    idleTimeoutMs: TIMEOUT_MS,
    send: (request) => request.end(body),
  });
  console.log((await text(response)).trim());
}

async function readInput(): Promise<string> {
  const input = process.stdin.isTTY ? '' : decodeText(await buffer(process.stdin)).replace(/\r?\n$/, '');
  if (input.trim() === '') throw new Error('No data: give it after the topic, or on standard input');
  return input;
}

/** What opens like JSON must be JSON: a quoting mistake should not go out as a string. */
function asJson(data: string): string {
  try {
    JSON.parse(data);
    return data;
  } catch (error) {
    if (!/^[\s']*[[{]/.test(data)) return JSON.stringify(data);
    throw new Error(`The data is not valid JSON: ${(error as Error).message}`, { cause: error });
  }
}
