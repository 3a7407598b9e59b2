// The providers' helpers that run tools between model calls. Their own iterators leave out the tools' results.
import type { Untyped } from '../protocol.ts';

export const isRunner = (source: Untyped): boolean =>
  !!(source?.allChatCompletions ?? source?.generateToolResponse);

/** The events of every model call, with the results between them; or undefined if `source` is no such helper. */
export function runnerEvents(source: Untyped): AsyncIterable<unknown> | undefined {
  if (source.allChatCompletions) return completionsOf(source);
  return source.generateToolResponse ? turnsOf(source) : undefined;
}

/** OpenAI's `stream` and `runTools`. They are already running, so the listeners go on at once. */
function completionsOf(runner: Untyped): AsyncIterable<unknown> {
  const queue: unknown[] = [];
  let wake = () => {};
  let hasEnded = false;
  const add = (item: unknown) => (queue.push(item), wake());
  runner.on(runner[Symbol.asyncIterator] ? 'chunk' : 'chatCompletion', add);
  runner.on('message', (message: Untyped) => message.role === 'tool' && add(message));
  const outcome: Promise<void> = runner.done();
  const end = () => ((hasEnded = true), wake());
  outcome.then(end, end);
  return (async function* () {
    while (queue.length > 0 || !hasEnded) {
      if (queue.length > 0) yield* queue.splice(0);
      else await new Promise<void>((resolve) => (wake = resolve));
    }
    await outcome;
  })();
}

/** Anthropic's `toolRunner`. It keeps the response that we ask for, so no tool runs twice. */
function turnsOf(runner: Untyped): AsyncIterable<unknown> & { abort(): void } {
  let turn: Untyped;
  async function* events() {
    for await (turn of runner) {
      yield* turn.finalMessage ? turn : [turn];
      const message = turn.finalMessage ? await turn.finalMessage() : turn;
      const results = message.stop_reason === 'tool_use' && (await runner.generateToolResponse());
      if (results) yield results;
    }
  }
  return Object.assign(events(), { abort: () => turn?.abort?.() });
}
