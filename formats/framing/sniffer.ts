export type Framing = 'sse' | 'json' | 'text';

/** The fields that a provider's object, or an NDJSON line, is seen to begin with. */
const FIRST_FIELDS = [
  'type',
  'data',
  'id',
  'object',
  'choices',
  'created',
  'created_at',
  'model',
  'error',
].map((field) => `{"${field}"`);
const SSE_FIELDS = ['data:', 'event:', 'id:', 'retry:'];
/** A line that may come before the first `data`, or the start of one. `:)` is not taken for a comment. */
const SSE_PREAMBLE = /^(:[ \w-]?|event: ?[\w.:/-]*|id: ?\S*|retry: ?\d*|data: ?)$/;
const MAX_FIELD_CHARS = 256;
/** Some servers open with a long comment, to fill a proxy's buffer. */
const MAX_COMMENT_CHARS = 8192;

/** Tells how a body is framed from its first characters, as soon as they rule out the alternatives. */
export class Sniffer {
  readonly #expects: 'anything' | 'objects';
  /** The current line; or, from an opening brace on, the text without its whitespace. */
  #line = '';
  #commentChars = 0;
  #sawSseLine = false;

  constructor(expects: 'anything' | 'objects') {
    this.#expects = expects;
  }

  /** Whether the body so far is whole SSE lines, none of them with data: keepalives, say. */
  get onlyPreamble(): boolean {
    return this.#sawSseLine && this.#line === '';
  }

  feed(text: string): Framing | undefined {
    for (const char of text) {
      const framing = this.#line.startsWith('{') ? this.#inObject(char) : this.#inLine(char);
      if (framing) return framing;
    }
    return undefined;
  }

  #inObject(char: string): Framing | undefined {
    this.#line += char.trim();
    if (FIRST_FIELDS.includes(this.#line)) return 'json';
    return FIRST_FIELDS.some((opening) => opening.startsWith(this.#line)) ? undefined : 'text';
  }

  #inLine(char: string): Framing | undefined {
    if (char === '\n' || char === '\r') return this.#endLine();
    if (this.#commentChars > 0) return ++this.#commentChars > MAX_COMMENT_CHARS ? 'text' : undefined;
    if (this.#line === '' && (char === ' ' || char === '\t')) return undefined;
    const line = (this.#line += char);
    if (line === '{') return this.#expects === 'objects' ? 'json' : undefined;
    if (this.#expects === 'objects' && (line === ':' || SSE_FIELDS.includes(line))) return 'sse';
    const data = /^data: ?(.+)/.exec(line)?.[1]?.trim();
    if (data === '{' || data === '[DONE]') return 'sse';
    const mayBeSse = data
      ? '[DONE]'.startsWith(data)
      : SSE_PREAMBLE.test(line) || SSE_FIELDS.some((field) => field.startsWith(line));
    if (mayBeSse && line.length > 1 && line.startsWith(':')) this.#commentChars = line.length;
    return mayBeSse && line.length <= MAX_FIELD_CHARS ? undefined : 'text';
  }

  #endLine(): Framing | undefined {
    const line = this.#line;
    this.#line = '';
    this.#commentChars = 0;
    if (line === '') return undefined;
    if (!SSE_PREAMBLE.test(line)) return 'text';
    this.#sawSseLine = true;
    return /^event: ?(ping|error|message_start|response\.\w+)$/.test(line) ? 'sse' : undefined;
  }
}
