import { quote } from '../core/errors.ts';
import type { Fields } from './fields.ts';
import type { Format, FormatReader, ChunkTemplate } from './format.ts';
import type { FrameSink } from './framing/framer.ts';
import { BodyError } from './limits.ts';
import type { Output } from './output.ts';
import { aiSdk } from './providers/ai-sdk.ts';
import { anthropic } from './providers/anthropic.ts';
import { failWith, isProviderError } from './providers/errors.ts';
import { ndjson } from './providers/ndjson.ts';
import { openaiResponses } from './providers/openai-responses.ts';
import { openai } from './providers/openai.ts';

export const FORMATS: readonly Format[] = [openai, openaiResponses, anthropic, aiSdk, ndjson];

/** How many events of unknown types may come before one that shows the format. Pings are not counted. */
const MAX_UNKNOWN_EVENTS = 16;

/** Hands a body's objects to the reader of their format, which the first telling object decides. */
export class Translator implements FrameSink {
  format: Format | undefined;
  /** Set where the body may be plain text, which should not be kept waiting: an object with no `type` then decides. */
  impatient = false;
  readonly #output: Output;
  #reader: FormatReader | undefined;
  #unknownCount = 0;
  #firstUnknown = '';

  constructor(output: Output, format?: Format) {
    this.#output = output;
    this.format = format;
    // Any `type` makes an NDJSON line, so there is nothing to confirm.
    if (format === ndjson) this.#reader = format.open(output);
  }

  /** Whether the body has shown itself to be a provider's. */
  get recognized(): boolean {
    return this.#reader !== undefined || this.#output.ended;
  }

  get template(): ChunkTemplate | undefined {
    return this.#reader?.template;
  }

  onObject(event: Fields, json: string): void {
    if (this.#output.ended) return;
    if (isProviderError(event)) return failWith(this.#output, event);
    (this.#reader ??= this.#openReader(event, json))?.read(event, json);
  }

  onDoneMarker(): void {
    if (!this.#reader && this.#unknownCount === 0) this.#output.complete();
    else this.finish('done-marker');
  }

  finish(by: 'done-marker' | 'end-of-body'): void {
    if (!this.#reader && this.#unknownCount > 0) throw this.#unknownFormat();
    this.#reader?.finish?.(by);
    this.#output.fail(
      'stream_truncated',
      `The body stopped before the end of the ${this.format?.name ?? 'model'} stream`,
    );
  }

  #openReader(event: Fields, json: string): FormatReader | undefined {
    const found = FORMATS.find((format) => format.recognizes(event));
    if (found && found === (this.format ??= found)) return found.open(this.#output);
    if (found)
      throw new BodyError(
        'stream_malformed',
        `The body is in the ${found.name} format, not ${this.format?.name}`,
      );
    if (event.type === 'ping' || event.type === 'keepalive') return undefined;
    this.#firstUnknown ||= quote(json);
    const isHopeless = this.impatient && typeof event.type !== 'string';
    if (++this.#unknownCount > MAX_UNKNOWN_EVENTS || isHopeless) throw this.#unknownFormat();
    return undefined;
  }

  #unknownFormat(): BodyError {
    const expected = this.format ? `the ${this.format.name}` : 'a known';
    return new BodyError('stream_malformed', `The body is not in ${expected} format: ${this.#firstUnknown}`);
  }
}
