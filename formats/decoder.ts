import { quote } from '../core/errors.ts';
import type { StreamEvent } from '../core/streams/events.ts';
import type { Format, ChunkTemplate } from './format.ts';
import { Characters } from './framing/characters.ts';
import type { Framer } from './framing/framer.ts';
import { JsonObjectFramer } from './framing/json-objects.ts';
import { Sniffer, type Framing } from './framing/sniffer.ts';
import { SseFramer } from './framing/sse.ts';
import { BodyError, MAX_EVENT_CHARS } from './limits.ts';
import { Output } from './output.ts';
import { Refusal } from './refusal.ts';
import { FORMATS, Translator } from './translator.ts';

export type FormatName = Format['name'] | 'text';

export const FORMAT_NAMES: readonly FormatName[] = [...FORMATS.map((format) => format.name), 'text'];

export interface DecoderOptions {
  /** Detected when absent. */
  format?: FormatName | undefined;
  /** The provider's HTTP status. */
  status?: number | undefined;
  /** With a status, the provider's. Otherwise an HTTP client's guess: only a charset and NDJSON are believed. */
  contentType?: string | undefined;
}

/** More than an hour of keepalives. */
const MAX_PREAMBLE_CHARS = 256 * 1024;
/** Enough of a broken first object to tell that it was a provider's, and not a model's answer in JSON. */
const PROVIDER_MARK =
  /"type":\s*"((token|reasoning)",\s*"data"|stream\.|tool\.|message_start|response\.)|"chat\.completion|"chatcmpl-/;

/**
 * Turns a producer's body into stream events, however its bytes are cut into chunks. Once `end` or
 * `abort` has been called, the events returned hold exactly one ending, and it is the last.
 */
export class StreamDecoder {
  readonly #output = new Output();
  readonly #characters: Characters;
  readonly #translator: Translator;
  readonly #sniffer: Sniffer;
  readonly #refusal: Refusal | undefined;
  #framing: Framing | undefined;
  #framer: Framer | undefined;
  /** The body so far, for as long as it may turn out to be plain text. */
  #held: string | undefined = '';

  /** Throws `unsupported_encoding` for an unknown charset. */
  constructor({ format, status = 200, contentType = '' }: DecoderOptions = {}) {
    const named = FORMATS.find(({ name }) => name === format);
    this.#characters = new Characters(/charset="?([^\s";]+)/i.exec(contentType)?.[1]);
    this.#translator = new Translator(this.#output, named);
    this.#sniffer = new Sniffer(named || /ndjson|jsonl/i.test(contentType) ? 'objects' : 'anything');
    if (status >= 300) this.#refusal = new Refusal(status, this.#output);
    else if (format === 'text') this.#settleOnText();
  }

  get format(): FormatName | undefined {
    return this.#framing === 'text' ? 'text' : this.#translator.format?.name;
  }

  get ended(): boolean {
    return this.#output.ended;
  }

  /** Present while events that fit it may be taken from the body, and never pushed. */
  get template(): ChunkTemplate | undefined {
    const { template } = this.#translator;
    const applies = template?.isLearned && this.#framing === 'sse' && this.#characters.isUtf8 && !this.ended;
    return applies ? template : undefined;
  }

  push(bytes: Uint8Array): StreamEvent[] {
    try {
      if (!this.ended) this.#feed(this.#characters.write(bytes));
    } catch (error) {
      this.#fail(error);
    }
    return this.#output.take();
  }

  /** The body has come to its proper end. */
  end(): StreamEvent[] {
    try {
      if (!this.ended) this.#finish();
    } catch (error) {
      this.#fail(error);
    }
    return this.#output.take();
  }

  /** The body broke off. */
  abort(code: string, message: string): StreamEvent[] {
    if (this.#mayBeText() && !this.#sniffer.onlyPreamble) this.#settleOnText();
    this.#output.fail(code, message);
    return this.#output.take();
  }

  #feed(text: string): void {
    if (text === '') return;
    if (this.#refusal) this.#refusal.feed(text);
    else if (this.#held !== undefined) this.#detect(text);
    else if (this.#framer) this.#framer.feed(text);
    else this.#output.delta('token', text);
  }

  #detect(text: string): void {
    const held = (this.#held += text);
    if (this.#framer) return this.#tryObjects(text);
    this.#framing = this.#sniffer.feed(text) ?? (held.length > MAX_PREAMBLE_CHARS ? 'text' : undefined);
    if (this.#framing === undefined) return;
    if (this.#framing === 'text') return this.#settleOnText();
    this.#framer = new (this.#framing === 'sse' ? SseFramer : JsonObjectFramer)(this.#translator);
    // Keepalives may precede a whole JSON answer.
    const body = this.#framing === 'json' ? held.slice(held.search(/^[ \t]*\{/m)) : held.trimStart();
    this.#translator.impatient = this.#framing === 'json' && !this.#translator.format;
    if (this.#translator.impatient) return this.#tryObjects(body);
    this.#held = undefined;
    this.#framer.feed(body);
  }

  /** A body that opens like a provider's JSON may still be a model's answer in JSON, which is text. */
  #tryObjects(text: string): void {
    try {
      this.#framer!.feed(text);
    } catch (error) {
      if (!(error instanceof BodyError && this.#mayBeText())) throw error;
      return this.#settleOnText();
    }
    if (this.#translator.recognized) this.#held = undefined;
    else if (this.#held!.length > MAX_EVENT_CHARS) this.#settleOnText();
  }

  #mayBeText(): boolean {
    if (this.#held === undefined || this.#translator.format || this.#translator.recognized) return false;
    return this.#framing !== 'json' || !PROVIDER_MARK.test(this.#held);
  }

  #settleOnText(): void {
    const held = this.#held ?? '';
    const { format } = this.#translator;
    this.#held = this.#framer = undefined;
    if (format) {
      this.#framing = undefined;
      throw new BodyError('stream_malformed', `The body is not in the ${format.name} format: ${quote(held)}`);
    }
    this.#framing = 'text';
    this.#output.delta('token', held);
  }

  #finish(): void {
    if (this.#refusal) return this.#refusal.end();
    this.#feed(this.#characters.end());
    if (this.#mayBeText() && !(this.#sniffer.onlyPreamble && /\n\r?\n$/.test(this.#held!)))
      this.#settleOnText();
    if (this.#framing === 'text') return this.#output.complete();
    this.#framer?.end();
    this.#translator.finish('end-of-body');
  }

  #fail(error: unknown): void {
    if (!(error instanceof BodyError)) throw error;
    if (this.#mayBeText()) this.#settleOnText();
    this.#output.fail(error.code, error.message);
  }
}
