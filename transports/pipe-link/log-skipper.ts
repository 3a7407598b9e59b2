import { contentOf } from '../../core/envelope.ts';
import type { Message } from '../../core/message.ts';
import { isDeltaType, isOpeningType, statusAfter, type StreamEvent } from '../../core/streams/events.ts';
import { RESUME_TYPE } from '../../core/streams/fence.ts';
import { idOf, isDelta, type JoinedSink } from './delta-joiner.ts';

export interface SkippingSink extends JoinedSink {
  skip(event: StreamEvent, index: unknown): void;
}

interface Logged {
  readonly type: string;
  readonly data: { content?: string; index?: number; call_id?: string; part_id?: string };
}

/**
 * Passes on, of a body that is sent again, only what follows the stream's log. It compares the two, since a
 * host of another version may decode differently. Where they part, it withdraws the log and writes it anew.
 */
export class LogSkipper implements JoinedSink {
  readonly #sink: SkippingSink;
  /** What has yet to come again, the next last. */
  #awaited: Logged[];
  /** How much of the next one's text has come. */
  #matchedChars = 0;
  #skipped: StreamEvent[] = [];

  /** `log` has only what the attempt's connections wrote. */
  constructor(log: readonly Message[], sink: SkippingSink) {
    this.#sink = sink;
    this.#awaited = log
      .map(contentOf)
      .filter(({ type }) => type !== RESUME_TYPE && !isOpeningType(type))
      .map(({ type, data }) => ({
        type,
        data: isDeltaType(type) ? (JSON.parse(data.toString()) as Logged['data']) : {},
      }))
      .filter(
        ({ type, data }) => statusAfter(type) === 'streaming' && !(isDeltaType(type) && data.content === ''),
      )
      .reverse();
  }

  get isCaughtUp(): boolean {
    return this.#awaited.length === 0;
  }

  writeEscaped(bytes: Buffer, start: number, end: number): void {
    if (this.isCaughtUp) return this.#sink.writeEscaped(bytes, start, end);
    this.write({ type: 'token', content: JSON.parse(`"${bytes.toString('utf8', start, end)}"`) as string });
  }

  write(event: StreamEvent): void {
    const next = this.#awaited.at(-1);
    // A failure is no reason to withdraw what readers have.
    if (next === undefined || event.type === 'stream.error') return this.#sink.write(event);
    if (event.type !== next.type) return this.#rewrite(event);
    if (!isDelta(event)) return this.#skip(event, true);

    const logged = next.data.content!.slice(this.#matchedChars, this.#matchedChars + event.content.length);
    if (idOf(event) !== idOf(next.data) || !event.content.startsWith(logged)) return this.#rewrite(event);
    this.#matchedChars += logged.length;
    this.#skip({ ...event, content: logged }, this.#matchedChars === next.data.content!.length);
    if (logged.length < event.content.length)
      this.write({ ...event, content: event.content.slice(logged.length) });
  }

  #skip(event: StreamEvent, isLast: boolean): void {
    this.#sink.skip(event, this.#awaited.at(-1)!.data.index);
    this.#skipped.push(event);
    if (!isLast) return;
    this.#awaited.pop();
    this.#matchedChars = 0;
    if (this.isCaughtUp) this.#skipped = [];
  }

  #rewrite(event: StreamEvent): void {
    const events: StreamEvent[] = [{ type: 'stream.reset' }, ...this.#skipped, event];
    this.#awaited = [];
    this.#skipped = [];
    for (const each of events) this.#sink.write(each);
  }
}
