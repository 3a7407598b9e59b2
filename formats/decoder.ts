import { quote } from '../core/errors.ts';
import type { StreamEvent } from '../core/streams/events.ts';
import { Footprint } from './footprint.ts';
import type { Format, ChunkTemplate } from './format.ts';
import { Characters } from './framing/characters.ts';
import { EventStreamFramer, isEventStream, TELLING_BYTES } from './framing/event-stream.ts';
import type { Framer } from './framing/framer.ts';
import { JsonObjectFramer } from './framing/json-objects.ts';
import { Sniffer, type Expectation, type Framing } from './framing/sniffer.ts';
import { SseFramer } from './framing/sse.ts';
import { BodyError, MAX_EVENT_CHARS } from './limits.ts';
import { Output } from './output.ts';
import { PlainText } from './plain-text.ts';
import { Refusal } from './refusal.ts';
import { FORMATS, Translator } from './translator.ts';
import { unread } from './unread.ts';

export type FormatName = Format['name'] | 'text';

export const FORMAT_NAMES: readonly FormatName[] = [...FORMATS.map((format) => format.name), 'text'];

export interface DecoderOptions {
  /** Detected when absent. */
  format?: FormatName | undefined;
  /** The provider's HTTP status. */
  status?: number | undefined;
  /**
   * Whether the body is one response, and not what an application makes of several. By default it is if there is
   * no status, and otherwise it may be either.
   */
  single?: boolean | undefined;
  /** After how much silence the stream would be ended as stalled. */
  idleTimeoutMs?: number | undefined;
  /** With a status, the provider's. Otherwise it may be an HTTP client's guess, and rules out no text. */
  contentType?: string | undefined;
}

const OPEN_ENDING_MS = 1000;
const OPEN_ENDING_FOR_TOOLS_MS = 60_000;
const DOUBTFUL_ENDING_MS = 5000;
/** A topic hears up to half of this late that a source is alive. */
const MAX_STALL_MARGIN_MS = 10_000;
/** More than an hour of keepalives. */
const MAX_PREAMBLE_CHARS = 256 * 1024;
/** Enough of a broken first object to tell that it was a provider's, and not a model's answer in JSON. */
const PROVIDER_MARK =
  /"type":\s*"((token|reasoning)",\s*"data"|stream\.|tool\.|message_start|response\.)|"chat\.completion|"chatcmpl-|"(msg|resp)_\w{16}|"object":\s*"response"|"role":\s*"assistant"|"content":\s*\{\s*"(parts|role)"/;
const NOT_TEXT =
  /^\s*((audio|video|image)\/|text\/html|application\/(json|[\w.-]+\+json|pdf|zip|grpc|(x-)?protobuf|vnd\.amazon))/i;

/**
 * Turns a producer's body into stream events, however its bytes are cut into chunks. Once `end` or
 * `abort` has been called, the events returned hold exactly one ending, and it is the last.
 */
export class StreamDecoder {
  readonly #output = new Output();
  readonly #characters: Characters;
  readonly #sniffer: Sniffer;
  readonly #hasStatus: boolean;
  readonly #isSingle: boolean | undefined;
  readonly #idleTimeoutMs: number | undefined;
  /** What the body is said to be, if that is not text. */
  readonly #declared: string | undefined;
  readonly #promisesEvents: boolean;
  #translator: Translator;
  #framing: Framing | undefined;
  /** Takes the body's text, once it is known what that is. */
  #framer: Framer | undefined;
  #frames: EventStreamFramer | undefined;
  /** The first bytes, until they show whether the body is made of characters. */
  #head: Uint8Array | undefined = new Uint8Array();
  /** The body so far, for as long as it may turn out to be plain text. */
  #held: string | undefined = '';

  /** Throws `unsupported_encoding` for an unknown charset. */
  constructor({ format, status, single, idleTimeoutMs, contentType = '' }: DecoderOptions = {}) {
    const named = FORMATS.find(({ name }) => name === format);
    const isProviders = status !== undefined && NOT_TEXT.test(contentType);
    this.#hasStatus = status !== undefined;
    this.#isSingle = single ?? (status === undefined || undefined);
    this.#idleTimeoutMs = idleTimeoutMs;
    this.#declared = named ? `in the ${named.name} format` : isProviders ? 'in a known format' : undefined;
    this.#promisesEvents = /event-stream|ndjson|jsonl/i.test(contentType);
    this.#characters = new Characters(/charset="?([^\s";]+)/i.exec(contentType)?.[1]);
    this.#translator = new Translator(this.#output, named);
    this.#sniffer = new Sniffer(this.#declared ? 'objects' : expectationOf(contentType));
    if (status !== undefined && status >= 300) this.#readAs(undefined, new Refusal(status, this.#output));
    else if (format === 'text')
      this.#readAs('text', { feed: (text) => this.#output.delta('token', text), end() {} });
    else return;
    this.#head = undefined;
  }

  get format(): FormatName | undefined {
    return this.#framing === 'text' ? 'text' : this.#translator.format?.name;
  }

  get ended(): boolean {
    return this.#output.ended;
  }

  /**
   * Whether the answer stands even if the body is never ended. A single response may be left at its format's
   * own ending. Any other body may be between two model calls.
   */
  get isWhole(): boolean {
    return this.#isSingle === true && this.#translator.isWhole && !this.ended;
  }

  /** After how much silence to `end` a whole body that stays open. After a tool call, another model call is likely. */
  get openEndingMs(): number | undefined {
    if (this.#isSingle === false || !this.#translator.isWhole || this.ended) return undefined;
    const { awaitsTools, isAfterDoneMarker } = this.#translator;
    if (this.#isSingle) return awaitsTools ? OPEN_ENDING_FOR_TOOLS_MS : OPEN_ENDING_MS;
    // To end too soon would cut off a further model call. So without both signs, it only forestalls a stall.
    const idleMs = this.#idleTimeoutMs;
    const lastMs = idleMs && idleMs - Math.min(MAX_STALL_MARGIN_MS, idleMs / 4);
    if (isAfterDoneMarker && !awaitsTools) return Math.min(DOUBTFUL_ENDING_MS, lastMs ?? Infinity);
    return isAfterDoneMarker || !awaitsTools ? lastMs : undefined;
  }

  /** Present while events that fit it may be taken from the body, and never pushed. */
  get template(): ChunkTemplate | undefined {
    const { template } = this.#translator;
    const applies = template?.isLearned && this.#framing === 'sse' && this.#characters.isUtf8 && !this.ended;
    return applies ? template : undefined;
  }

  /** For a user's body, before its first bytes: bounds the cost of parsing it, and tells what is held. */
  meter(): Footprint {
    return (this.#output.footprint ??= new Footprint());
  }

  push(bytes: Uint8Array): StreamEvent[] {
    try {
      if (!this.ended) this.#write(bytes);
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
    if (this.isWhole || this.#framer instanceof Refusal) return this.end();
    this.#failAfterText(code, message);
    return this.#output.take();
  }

  #write(bytes: Uint8Array): void {
    // Text is passed on as it comes.
    if (this.#framing !== 'text') this.#output.footprint?.take(bytes.length);
    if (this.#head) {
      if (this.#head.length > 0) bytes = Buffer.concat([this.#head, bytes]);
      if (!bytes[0] && bytes.length < TELLING_BYTES) return void (this.#head = Buffer.from(bytes));
      this.#head = undefined;
      if (isEventStream(bytes))
        [this.#frames, this.#held] = [new EventStreamFramer(this.#translator), undefined];
    }
    if (this.#frames) this.#frames.feed(bytes);
    else this.#feed(this.#characters.write(bytes));
  }

  #feed(text: string): void {
    if (text === '') return;
    if (this.#held !== undefined) this.#detect(text);
    else this.#framer!.feed(text);
  }

  #readAs(framing: Framing | undefined, framer: Framer): Framer {
    this.#framing = framing;
    this.#held = undefined;
    return (this.#framer = framer);
  }

  #detect(text: string): void {
    const held = (this.#held += text);
    if (this.#framer) return this.#tryObjects(text);
    const framing = this.#sniffer.feed(text) ?? (held.length > MAX_PREAMBLE_CHARS ? 'text' : undefined);
    if (framing === undefined) return;
    if (framing === 'text') return this.#settleOnText();
    if (framing === 'sse')
      return this.#readAs(framing, new SseFramer(this.#translator)).feed(held.trimStart());
    if (framing === 'foreign') {
      this.#held = undefined;
      throw unread("The body is a proxy's error page, or in a protocol that no format reads");
    }
    // Keepalives may precede a whole JSON answer.
    const body = held.slice(held.search(/^[ \t]*[{[]/m));
    this.#readAs(framing, new JsonObjectFramer(this.#translator));
    if (this.#declared) return this.#framer!.feed(body);
    this.#translator.impatient = true;
    this.#held = held;
    this.#tryObjects(body);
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
    if (this.#held === undefined || this.#declared) return false;
    const { recognized, sawMachines, sawUnknown } = this.#translator;
    if (this.#framing !== 'json') return true;
    return (
      !recognized && !sawMachines && !this.#promisesEvents && (sawUnknown || !PROVIDER_MARK.test(this.#held))
    );
  }

  #settleOnText(): void {
    const held = this.#held ?? '';
    this.#held = undefined;
    if (this.#declared) throw unread(`The body is not ${this.#declared}: ${quote(held)}`);
    const plain = new PlainText(this.#output, this.#framing !== 'json');
    const feed = (text: string): void => {
      const json = plain.feed(text);
      if (json === undefined) return;
      this.#output.footprint?.take(json.length);
      this.#translator = new Translator(this.#output);
      this.#readAs('json', new JsonObjectFramer(this.#translator)).feed(json);
    };
    this.#readAs('text', { feed, end() {} }).feed(held);
  }

  #finish(): void {
    if (this.#framer instanceof Refusal) return this.#framer.end();
    if (this.#head) this.#feed(this.#characters.write(this.#head));
    if (!this.#frames) this.#feed(this.#characters.end());
    const held = this.#held ?? '';
    const isSilence = this.#hasStatus && this.#promisesEvents && held.trim() === '';
    if (this.#mayBeText() && !isSilence && !(this.#sniffer.onlyPreamble && /\n\r?\n$/.test(held)))
      this.#settleOnText();
    if (this.#framing === 'text') return this.#output.complete();
    (this.#frames ?? this.#framer)?.end();
    this.#translator.finish();
  }

  #fail(error: unknown): void {
    if (!(error instanceof BodyError)) throw error;
    this.#failAfterText(error.code, error.message);
  }

  /** Text that was held back is still the reader's. */
  #failAfterText(code: string, message: string): void {
    if (this.#mayBeText() && !this.#sniffer.onlyPreamble) {
      this.#framing = 'text';
      this.#output.delta('token', this.#held);
    }
    this.#output.fail(code, message);
  }
}

function expectationOf(contentType: string): Expectation {
  return /ndjson|jsonl/i.test(contentType)
    ? 'objects'
    : /event-stream/i.test(contentType)
      ? 'events'
      : 'anything';
}
