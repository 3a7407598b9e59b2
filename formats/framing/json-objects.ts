import { isRecord } from '../../core/access/shape.ts';
import { BodyError, eventTooLarge, MAX_EVENT_CHARS } from '../limits.ts';
import { notJson, type Framer, type FrameSink } from './framer.ts';

const [SPACE, QUOTE, COMMA, COLON, BRACKET, BACKSLASH, OPEN, CLOSE] = Buffer.from(' ",:[\\{}');
/** What may stand between objects: an array's punctuation, and the SSE that an SDK frames its caller's events in. */
const SEPARATORS = ['[', ',', ']', 'data:'];

/** JSON objects one after another: one to a line, in an array, or a single body. It only finds their ends. */
export class JsonObjectFramer implements Framer {
  readonly #sink: FrameSink;
  #unfinished = '';
  #depth = 0;
  #place: 'between-tokens' | 'string' | 'escape' = 'between-tokens';
  #previous = 0;
  #separator = '';
  #openArrays = 0;

  constructor(sink: FrameSink) {
    this.#sink = sink;
  }

  get isInside(): boolean {
    return this.#depth > 0 || this.#openArrays > 0;
  }

  feed(text: string): void {
    let start = 0;
    for (let index = 0; index < text.length; index++) {
      const char = text.charCodeAt(index);
      if (this.#depth === 0) {
        start = index;
        if (char <= SPACE!) continue;
        if (char !== OPEN || this.#separator !== '') {
          this.#readSeparator(text, index);
          continue;
        }
      }
      if (this.#endsObject(char)) this.#emit(text.slice(start, index + 1));
    }
    if (this.#depth === 0) return;
    this.#unfinished += text.slice(start);
    if (this.#unfinished.length > MAX_EVENT_CHARS) throw eventTooLarge();
  }

  end(): void {
    if (this.#depth > 0 || this.#openArrays > 0 || this.#separator !== '')
      throw new BodyError('stream_truncated', 'The body stopped inside a JSON value');
  }

  #readSeparator(text: string, index: number): void {
    const separator = this.#separator + text[index];
    if (!SEPARATORS.some((known) => known.startsWith(separator)))
      throw notJson(this.#separator + text.slice(index));
    this.#separator = SEPARATORS.includes(separator) ? '' : separator;
    if (separator === '[') this.#openArrays++;
    if (separator === ']') this.#openArrays--;
  }

  /** Also true where an object cannot go on, so that a broken line is reported before the next is swallowed. */
  #endsObject(char: number): boolean {
    if (this.#place !== 'between-tokens') {
      if (this.#place === 'escape') this.#place = 'string';
      else if (char === BACKSLASH) this.#place = 'escape';
      else if (char === QUOTE) this.#place = 'between-tokens';
      return char < SPACE!;
    }
    if (char <= SPACE!) return false;
    const previous = this.#previous;
    this.#previous = char;
    if (char === QUOTE) this.#place = 'string';
    if (char === OPEN)
      return this.#depth++ > 0 && previous !== COLON && previous !== COMMA && previous !== BRACKET;
    return char === CLOSE && --this.#depth === 0;
  }

  #emit(lastPart: string): void {
    const json = this.#unfinished + lastPart;
    this.#unfinished = '';
    if (json.length > MAX_EVENT_CHARS) throw eventTooLarge();
    const value = this.#sink.parse(json);
    if (!isRecord(value)) throw notJson(json);
    this.#sink.onObject(value, json);
  }
}
