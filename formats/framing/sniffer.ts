/** `foreign` is known by its opening to be neither text nor anything that a format reads. */
export type Framing = 'sse' | 'json' | 'text' | 'foreign';

/** What the body's type, or its named format, says of it. */
export type Expectation = 'anything' | 'events' | 'objects';

/**
 * The fields that a provider's object, or an NDJSON line, is seen to begin with. An object that begins so is held
 * until it closes. Fields that a model's own JSON often begins with count only with the start of their value.
 */
const FIRST_FIELDS = `type data id object choices created created_at model error usage system_fingerprint service_tier
  citations search_results prompt_filter_results request_id x_groq stop_reason stop_sequence stop_details container
  context_management background billing completed_at incomplete_details instructions max_output_tokens output_text
  parallel_tool_calls previous_response_id tool_choice sequence_number usageMetadata promptFeedback modelVersion
  responseId createTime sdkHttpResponse stopReason additionalModelResponseFields messageStart contentBlockStart
  contentBlockDelta $metadata ResponseMetadata done_reason eval_count total_duration event_type finish_reason
  is_finished interaction detail`;
const OPENINGS = new Map<string, Framing>([
  ...FIRST_FIELDS.split(/\s+/).map((field) => [`{"${field}"`, 'json'] as const),
  ...[
    'candidates":[{',
    'content":[{',
    'output":[{',
    'output":{"message"',
    'message":{',
    'metrics":{"latencyMs"',
    'role":"assistant"',
    'done":false,"message"',
    'status":"completed","usage"',
  ].map((start) => [`{"${start}`, 'json'] as const),
  ...['candidates":[{', 'usageMetadata"', 'promptFeedback"', 'error":{', 'generated_text"'].map(
    (start) => [`[{"${start}`, 'json'] as const,
  ),
  // The error pages of nginx and of load balancers, and the data stream of the AI SDK 4.
  ...['50', '400', '401', '403', '413', '429'].map(
    (status) => [`<html><head><title>${status}`, 'foreign'] as const,
  ),
  ['f:{"messageId"', 'foreign'],
]);
const STARTS = new Set(
  [...OPENINGS.keys()].flatMap((text) => Array.from(text, (_, at) => text.slice(0, at + 1))),
);
const SSE_FIELDS = ['data:', 'event:', 'id:', 'retry:'];
/** A line that may come before the first `data`, or the start of one. `:)` is not taken for a comment. */
const SSE_PREAMBLE = /^(:[ \w-]?|event: ?[\w.:/-]*|id: ?\S*|retry: ?\d*|data: ?)$/;
const MAX_FIELD_CHARS = 256;
/** Some servers open with a long comment, to fill a proxy's buffer. */
const MAX_COMMENT_CHARS = 8192;

/** Tells how a body is framed from its first characters, as soon as they rule out the alternatives. */
export class Sniffer {
  readonly #expects: Expectation;
  #line = '';
  /** From its first character on, the text without its whitespace. */
  #opening = '';
  #commentChars = 0;
  #sawSseLine = false;
  #sawEventLine = false;

  constructor(expects: Expectation) {
    this.#expects = expects;
  }

  /** Whether the body so far is whole SSE lines, none of them with data: keepalives, say. */
  get onlyPreamble(): boolean {
    return this.#sawSseLine && this.#line === '';
  }

  feed(text: string): Framing | undefined {
    for (const char of text) {
      const framing = this.#opening !== '' ? this.#inOpening(char) : this.#inLine(char);
      if (framing) return framing;
    }
    return undefined;
  }

  #inOpening(char: string): Framing | undefined {
    const opening = (this.#opening += char.trim());
    if (this.#expects === 'objects' && /^\[?\{/.test(opening)) return 'json';
    return OPENINGS.get(opening) ?? (STARTS.has(opening) ? undefined : 'text');
  }

  #inLine(char: string): Framing | undefined {
    if (char === '\n' || char === '\r') return this.#endLine();
    if (this.#commentChars > 0) return ++this.#commentChars > MAX_COMMENT_CHARS ? 'text' : undefined;
    if (this.#line === '' && (char === ' ' || char === '\t')) return undefined;
    const line = (this.#line += char);
    if (line === char && STARTS.has(char)) return this.#inOpening(char);
    if (this.#expects === 'objects' && (line === ':' || SSE_FIELDS.includes(line))) return 'sse';
    if (line === 'data:' && (this.#sawEventLine || this.#expects === 'events')) return 'sse';
    const data = /^data: ?(.+)/.exec(line)?.[1]?.trim();
    if (data === '{' || data === '[{' || data === '[DONE]') return 'sse';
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
    this.#sawEventLine ||= line.startsWith('event:');
    return /^event: ?(ping|error|message_start|response\.\w+)$/.test(line) ? 'sse' : undefined;
  }
}
