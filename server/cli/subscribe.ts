import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'commander';
import { createParser, type EventSourceMessage } from 'eventsource-parser';
import { RingcastError, type Failure } from '../../core/errors.ts';
import { ANY_DEPTH, arrayItems, FieldReader } from '../../core/json/field-reader.ts';
import { collect, parseCount, parseTime } from './arguments.ts';
import { linePrinter, textPrinter, type Printer } from './printers.ts';
import { call } from './request.ts';
import { Target, withTargetOptions, type TargetOptions } from './target.ts';

/** Several keepalives long. */
const IDLE_TIMEOUT_MS = 90_000;
const MIN_RETRY_MS = 250;
const MAX_RETRY_MS = 5000;
/** An expired token is worth one more try: the command may be signing its own. */
const PASSING_FAULTS = ['unavailable', 'slow_consumer', 'timeout', 'token_expired'];

interface SubscribeOptions extends TargetOptions {
  readonly since?: number;
  readonly count?: number;
  readonly text?: boolean;
  readonly presence?: boolean;
}

export function subscribeCommand(): Command {
  const command = new Command('subscribe')
    .summary('print messages as they arrive')
    .description('Print each message as a line of JSON. After a lost connection it resumes where it was.')
    .argument('<topics...>', 'topics, or patterns in quotes', collect)
    .option(
      '--since <time>',
      'replay from then: 10m, an ISO date, or Unix milliseconds (0 for all)',
      parseTime,
    )
    .option('-n, --count <number>', 'exit after this many messages, or answers with --text', parseCount)
    .option('--text', 'print only the text of streamed answers')
    .option('--presence', 'join the topics, and print presence messages too');
  return withTargetOptions(command)
    .addHelpText(
      'after',
      '\nExamples:\n  ringcast subscribe "org.acme.**" --since 10m\n  ringcast subscribe chat.session.demo --text',
    )
    .action((topics: string[], options: SubscribeOptions) => new Subscription(topics, options).follow());
}

class Subscription {
  readonly #topics: string[];
  readonly #options: SubscribeOptions;
  readonly #target: Target;
  readonly #print: Printer;
  #remaining: number;
  #lastEventId: string | undefined;
  /** Undefined until the first subscription succeeds: a server that was never there is not waited for. */
  #retryMs: number | undefined;

  constructor(topics: string[], options: SubscribeOptions) {
    this.#topics = topics;
    this.#options = options;
    this.#target = new Target(options);
    this.#print = options.text ? textPrinter() : linePrinter(options);
    this.#remaining = options.count ?? Infinity;
  }

  async follow(): Promise<void> {
    // A reader such as `head` has seen enough.
    process.stdout.on('error', (error: NodeJS.ErrnoException) =>
      process.exit(error.code === 'EPIPE' ? 0 : 1),
    );
    while (this.#remaining > 0) {
      try {
        await this.#read(await this.#connect());
      } catch (error) {
        const isPassing = error instanceof RingcastError && PASSING_FAULTS.includes(error.code);
        if (!isPassing || this.#retryMs === undefined) throw error;
        if (this.#retryMs === MIN_RETRY_MS) console.error(`${error.message}; reconnecting`);
        await sleep(this.#retryMs * (0.5 + Math.random()));
        this.#retryMs = Math.min(this.#retryMs * 2, MAX_RETRY_MS);
      }
    }
  }

  #connect(): Promise<IncomingMessage> {
    const { since, presence = false } = this.#options;
    return call(this.#target, {
      method: 'GET',
      path: '/v1/subscribe',
      query: { topics: this.#topics.join(','), since, presence: String(presence) },
      headers: {
        accept: 'text/event-stream',
        ...(this.#lastEventId && { 'last-event-id': this.#lastEventId }),
      },
      idleTimeoutMs: IDLE_TIMEOUT_MS,
      send: (request) => request.end(),
    });
  }

  /** Returns once `--count` is reached, and throws if the response ends before that. */
  async #read(response: IncomingMessage): Promise<void> {
    const parser = createParser({ onEvent: (event) => this.#receive(event) });
    try {
      for await (const chunk of response.setEncoding('utf8')) {
        parser.feed(chunk as string);
        if (this.#remaining === 0) return;
        if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain');
      }
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ECONNRESET') throw error;
    }
    throw new RingcastError('unavailable', 'The connection closed');
  }

  #receive({ event = 'message', id, data }: EventSourceMessage): void {
    if (this.#remaining === 0) return;
    this.#lastEventId = id ?? this.#lastEventId;
    switch (event) {
      case 'message':
        return this.#deliver(data);
      case 'subscribed':
        return this.#begin(data);
      case 'gap':
        return warnOfGap((JSON.parse(data) as { topic: string }).topic);
      case 'unsubscribed':
      case 'error':
        throw RingcastError.from(JSON.parse(data) as Failure);
    }
  }

  /** History is cut from the event's text, since parsing it would respell its numbers. */
  #begin(subscribed: string): void {
    this.#retryMs = MIN_RETRY_MS;
    console.error(`Subscribed to ${this.#topics.join(', ')}`);
    const reader = new FieldReader('gaps', 'history');
    reader.read(Buffer.from(subscribed), ANY_DEPTH);
    (reader.fields.gaps.value() as string[] | undefined)?.forEach(warnOfGap);
    for (const envelope of arrayItems(reader.fields.history, Infinity) ?? [])
      this.#deliver(envelope.toString());
  }

  #deliver(envelope: string): void {
    if (this.#remaining > 0 && this.#print(envelope)) this.#remaining--;
  }
}

function warnOfGap(topic: string): void {
  console.error(`warning: some messages of ${topic} are no longer available`);
}
