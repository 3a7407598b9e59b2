import { Answer, callCutShort } from './answer.ts';
import { readApplicationEvent } from './application.ts';
import { textOf, type Fields } from './fields.ts';
import type { ChunkTemplate, Format, FormatReader } from './format.ts';
import type { FrameSink } from './framing/framer.ts';
import { BodyError } from './limits.ts';
import type { Output } from './output.ts';
import { agUi } from './providers/ag-ui/reader.ts';
import { aiSdkWithFullStream } from './providers/ai-sdk-full.ts';
import { anthropic } from './providers/anthropic.ts';
import { bedrock, invokedModelEvent } from './providers/bedrock.ts';
import { failWith, isProviderError } from './providers/errors.ts';
import { geminiInteractions } from './providers/gemini-interactions.ts';
import { gemini } from './providers/gemini.ts';
import { ndjson } from './providers/ndjson.ts';
import { ollama } from './providers/ollama.ts';
import { openaiResponses } from './providers/openai-responses.ts';
import { openai } from './providers/openai.ts';
import { describe, isMachines, unread } from './unread.ts';

/** Each describes one model call, so one pipe may hold several, of any of them. */
const PROVIDERS: readonly Format[] = [
  openai,
  openaiResponses,
  anthropic,
  gemini,
  geminiInteractions,
  bedrock,
  ollama,
];

export const FORMATS: readonly Format[] = [...PROVIDERS, aiSdkWithFullStream, agUi, ndjson];

/** How many events of unknown types may come before one that shows the format. Pings are not counted. */
const MAX_UNKNOWN_EVENTS = 16;

/** Hands a body's objects to the reader of their format, which the first telling object decides. */
export class Translator implements FrameSink {
  format: Format | undefined;
  /** Set where the body may be plain text, which should not be kept waiting: an object with no `type` then decides. */
  impatient = false;
  /** Whether an object that no format reads was a program's, and so cannot be a model's answer in JSON. */
  sawMachines = false;
  readonly #output: Output;
  readonly #answer: Answer;
  readonly #named: Format | undefined;
  #reader: FormatReader | undefined;
  #isAfterDoneMarker = false;
  #hasOwnEvents = false;
  #unknownCount = 0;
  #firstUnknown = '';

  constructor(output: Output, format?: Format) {
    this.#output = output;
    this.#answer = new Answer(output);
    this.format = this.#named = format;
    // Any `type` makes an NDJSON line, so there is nothing to confirm.
    if (format === ndjson) this.#open(format);
  }

  /** Whether the body has shown itself to be a provider's. */
  get recognized(): boolean {
    return this.#reader !== undefined || this.#output.ended;
  }

  get sawUnknown(): boolean {
    return this.#unknownCount > 0;
  }

  /** Whether the body is a provider's response and nothing else so far, and has come to that response's ending. */
  get isWhole(): boolean {
    return !this.#hasOwnEvents && (this.#isAfterDoneMarker || this.#answer.isFinished);
  }

  get isAfterDoneMarker(): boolean {
    return this.#isAfterDoneMarker;
  }

  get awaitsTools(): boolean {
    return this.#answer.tools.awaitsApplication;
  }

  get template(): ChunkTemplate | undefined {
    return this.#answer.isRunning ? this.#reader?.template : undefined;
  }

  parse(json: string): unknown {
    return this.#output.parse(json);
  }

  onObject(event: Fields, json: string): void {
    if (this.#output.footprint === undefined) this.#translate(event, json);
    else this.#output.reading(json, () => this.#translate(event, json));
  }

  onDoneMarker(): void {
    if (!this.#reader && this.sawUnknown) throw this.#unknownFormat();
    this.#reader?.onDoneMarker?.();
    this.#isAfterDoneMarker = !this.#answer.isRunning;
  }

  finish(): void {
    if (!this.#reader && this.sawUnknown) throw this.#unknownFormat();
    if (this.#reader?.finish) this.#reader.finish(this.#isAfterDoneMarker ? 'done-marker' : 'end-of-body');
    else if (!this.#reader && this.#isAfterDoneMarker) this.#output.complete();
    else this.#answer.complete();
    const name = this.format?.name ?? 'model';
    this.#output.fail('stream_truncated', `The body stopped before the end of the ${name} stream`);
  }

  #translate(event: Fields, json: string): void {
    if (this.#output.ended) return;
    if (isProviderError(event)) return failWith(this.#output, event);
    const reader = this.#reader;
    if (reader && this.format !== ndjson && this.format!.recognizes(event))
      return this.#read(reader, event, json);
    if (event.type === 'ping' || event.type === 'keepalive') return;
    const inner = invokedModelEvent(event, this.#output);
    if (inner) return this.#translate(...inner);
    if (this.#named === ndjson) return reader!.read(event, json);
    const found = (reader ? PROVIDERS : FORMATS).find((format) => format.recognizes(event));
    const isProtocol = reader && this.format !== ndjson && !PROVIDERS.includes(this.format!);
    if (found && found !== ndjson && !isProtocol) return this.#read(this.#open(found), event, json);
    if (readApplicationEvent(this.#output, this.#answer, event, json)) {
      if (!reader && !this.#named) this.#open(ndjson);
      this.#hasOwnEvents = true;
    } else if (!reader) this.#countUnknown(event);
    else if (PROVIDERS.includes(this.format!)) this.#keepUnknown(event);
    else this.#read(this.format === ndjson ? this.#afterLines(event) : reader, event, json);
  }

  #read(reader: FormatReader, event: Fields, json: string): void {
    this.#isAfterDoneMarker = false;
    reader.read(event, json);
  }

  #open(format: Format): FormatReader {
    // Bedrock also frames other providers' events.
    const named = this.#named;
    if (named && named !== bedrock && named !== format)
      throw new BodyError('stream_malformed', `The body is in the ${format.name} format, not ${named.name}`);
    if (this.#answer.isRunning) throw callCutShort();
    this.format = format;
    return (this.#reader = format.open(this.#output, this.#answer));
  }

  /** The application's own lines may come before a protocol's events. */
  #afterLines(event: Fields): FormatReader {
    const found = FORMATS.find((format) => format.recognizes(event));
    if (found) return this.#open(found);
    if (isMachines(event)) throw unread(`The body is not in a known format: ${describe(event)}`);
    return this.#reader!;
  }

  #keepUnknown(event: Fields): void {
    if (Object.keys(event).some((field) => field !== 'type'))
      this.#answer.content.opaque(textOf(event.type), event);
  }

  #countUnknown(event: Fields): void {
    this.#firstUnknown ||= describe(event);
    this.sawMachines ||= isMachines(event);
    const isHopeless = this.impatient && typeof event.type !== 'string';
    if (++this.#unknownCount > MAX_UNKNOWN_EVENTS || isHopeless) throw this.#unknownFormat();
  }

  #unknownFormat(): BodyError {
    const expected = this.format ? `the ${this.format.name}` : 'a known';
    return unread(`The body is not in ${expected} format: ${this.#firstUnknown}`);
  }
}
