import { text } from 'node:stream/consumers';
import { Command } from 'commander';
import { checkTopic } from '../../core/topic.ts';
import { parseDuration, parseJsonObject } from './arguments.ts';
import { call, topicPath } from './request.ts';
import { Target, withTargetOptions, type TargetOptions } from './target.ts';

interface PipeOptions extends TargetOptions {
  readonly id?: string;
  readonly format?: string;
  readonly metadata?: Record<string, unknown>;
  readonly cancelUnwatched?: number;
}

export function pipeCommand(): Command {
  const command = new Command('pipe')
    .summary('send standard input as a stream')
    .description('Send standard input as one stream, as it arrives, and print how the stream ended.')
    .argument('<topic>', 'the topic')
    .option('--id <id>', 'the stream id (default: generated)')
    .option('--format <format>', 'such as openai, anthropic, gemini, ai-sdk or text (default: detected)')
    .option('--metadata <json>', 'a JSON object for stream.start', parseJsonObject)
    .option(
      '--cancel-unwatched <duration>',
      'cancel once nobody has subscribed for this long',
      parseDuration,
    );
  return withTargetOptions(command)
    .addHelpText(
      'after',
      '\nExample:\n  curl -sN "$PROVIDER_URL" -d @request.json | ringcast pipe chat.session.demo',
    )
    .action(pipe);
}

async function pipe(topic: string, options: PipeOptions): Promise<void> {
  checkTopic(topic, Infinity);
  const { id, format, metadata, cancelUnwatched } = options;
  const response = await call(new Target(options), {
    method: 'POST',
    path: topicPath(topic, 'streams'),
    query: { id, format, metadata: metadata && JSON.stringify(metadata), cancel_unwatched: cancelUnwatched },
    send(request) {
      // A refusal then comes at once, however long the first input takes.
      request.flushHeaders();
      process.stdin.on('error', (error) => request.destroy(error)).pipe(request);
    },
  });
  const answer = (await text(response)).trim();
  // After a cancel the input is still open. Closing it is what stops the program that feeds the pipe.
  process.stdin.destroy();
  response.socket?.destroy();
  console.log(answer);
  const ending = JSON.parse(answer) as { status: string; code?: string; message?: string };
  if (ending.status === 'failed') throw new Error(`The stream failed: ${ending.message} (${ending.code})`);
}
