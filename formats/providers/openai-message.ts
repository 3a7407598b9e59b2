import { isRecord } from '../../core/access/shape.ts';
import type { Citation } from '../../core/streams/parts.ts';
import { inputAsText, type Answer } from '../answer.ts';
import { citationOf } from '../content.ts';
import {
  fieldsOf,
  filled,
  isBlank,
  itemsOf,
  numberOf,
  recordsOf,
  textOf,
  tryParse,
  type Fields,
} from '../fields.ts';
import type { Output } from '../output.ts';
import type { ToolCall } from '../tool-calls.ts';

const CONTENT_FIELDS = [
  'content',
  'refusal',
  'reasoning',
  'reasoning_content',
  'reasoning_text',
  'reasoning_details',
  'tool_calls',
  'function_call',
  'audio',
  'images',
];
const KNOWN_FIELDS = new Set([
  ...CONTENT_FIELDS,
  'annotations',
  'executed_tools',
  'extra_content',
  'thinking_blocks',
]);
/** Arguments up to this long are parsed to see whether they are whole. */
const MAX_PROBED_CHARS = 16_384;

export function hasContent(delta: Fields): boolean {
  return CONTENT_FIELDS.some((field) => !isBlank(delta[field]));
}

/**
 * One chat completion's message, from its deltas or whole. Text has no block here, and once some has come,
 * more of it changes nothing: the fast path writes tokens without telling anyone.
 */
export class ChatMessage {
  readonly #output: Output;
  readonly #answer: Answer;
  #hasText = false;
  #signature = '';
  #isReasoningSigned = false;
  /** These wait for the end of the text, which a part in between would cut in two. */
  #citations: Citation[] = [];
  readonly #sources = new Map<string, Fields>();
  #audio: Buffer[] = [];
  #latestKey: unknown = 0;
  #isNameRepeated = false;
  readonly #executed = new Set<unknown>();

  constructor(output: Output, answer: Answer) {
    this.#output = output;
    this.#answer = answer;
  }

  read(delta: Fields): void {
    this.#readReasoning(delta);
    for (const tool of recordsOf(delta.executed_tools)) this.#readExecuted(tool);
    if (Array.isArray(delta.content)) for (const part of delta.content) this.#readPart(part);
    else this.#text(delta.content || fieldsOf(delta.audio).transcript);
    this.#text(delta.refusal);
    const audio = textOf(fieldsOf(delta.audio).data);
    if (audio !== '') this.#audio.push(Buffer.from(this.#answer.content.hold(audio), 'base64'));
    for (const annotation of recordsOf(delta.annotations)) this.#readAnnotation(annotation);
    for (const image of recordsOf(delta.images)) this.#readPart(image);
    for (const piece of recordsOf(delta.tool_calls)) this.#readCall(piece);
    if (isRecord(delta.function_call)) this.#readCall({ index: 0, function: delta.function_call });
    for (const field in delta) {
      const isContent =
        !KNOWN_FIELDS.has(field) && typeof delta[field] === 'object' && !isBlank(delta[field]);
      if (isContent) this.#answer.content.opaque(field, delta[field]);
    }
  }

  /** Perplexity, xAI and Z.ai list them beside the choices, some in every chunk. */
  readSources({ citations, search_results: results, web_search: searched }: Fields): void {
    if (!citations && !results && !searched) return;
    const described = recordsOf(results ?? searched);
    for (const source of [...itemsOf(citations), ...described]) {
      const fields = typeof source === 'string' ? { url: source } : fieldsOf(source);
      const url = textOf(fields.url ?? fields.link);
      const known = this.#sources.get(url);
      if (!known || (!known.title && fields.title)) this.#sources.set(url, this.#answer.content.hold(fields));
    }
    if (!this.#hasText) this.#flushSources();
  }

  flush(): void {
    const citations = this.#citations.splice(0);
    if (citations.length > 0) this.#output.update({ type: 'text', citations });
    this.#flushSources();
    for (const { url, title } of citations) this.#answer.content.source(url, title);
    const audio = Buffer.concat(this.#audio.splice(0));
    this.#answer.content.file(audioTypeOf(audio), audio.toString('base64'));
  }

  #flushSources(): void {
    for (const [url, { title, url: _url, ...details }] of this.#sources)
      this.#answer.content.source(url, title, isBlank(details) ? undefined : details);
  }

  #text(text: unknown): void {
    this.#hasText ||= textOf(text) !== '';
    this.#output.delta('token', text);
  }

  /** Some servers send the same reasoning under several names. */
  #readReasoning(delta: Fields): void {
    const plain = textOf(delta.reasoning_content || delta.reasoning || delta.reasoning_text);
    this.#think(plain);
    for (const detail of recordsOf(delta.reasoning_details ?? delta.thinking_blocks)) {
      if (plain === '') this.#think(detail.text ?? detail.summary);
      this.#sign(detail.signature || detail.data);
    }
    this.#sign(signatureIn(delta));
  }

  #think(text: unknown): void {
    if (textOf(text) === '') return;
    if (this.#isReasoningSigned) this.#answer.content.beginReasoning();
    this.#isReasoningSigned = false;
    this.#output.delta('reasoning', text);
  }

  #sign(signature: unknown): void {
    if (textOf(signature) === '' || signature === this.#signature) return;
    if (this.#isReasoningSigned) this.#answer.content.beginReasoning();
    this.#isReasoningSigned = true;
    this.#output.update({ type: 'reasoning', signature: (this.#signature = textOf(signature)) });
  }

  #readPart(given: unknown): void {
    const part = typeof given === 'string' ? { type: 'text', text: given } : fieldsOf(given);
    if (part.type === 'text' || part.type === 'output_text' || part.type === 'refusal')
      return this.#text(part.text ?? part.refusal);
    if (part.type === 'image_url')
      return this.#answer.content.file('', fieldsOf(part.image_url).url ?? part.image_url);
    if (part.type !== 'thinking' && part.type !== 'reasoning')
      return this.#answer.content.opaque(part.type, part);
    this.#think(part.thinking ?? part.text);
    for (const thought of [
      ...recordsOf(part.thinking ?? part.summary),
      { signature: part.signature },
    ] as Fields[]) {
      this.#think(thought.text);
      this.#sign(thought.signature);
    }
  }

  #readAnnotation(annotation: Fields): void {
    const cited = fieldsOf(annotation[textOf(annotation.type)] ?? annotation);
    // OpenRouter's note of a file that it parsed holds the whole file, which is the request's.
    if (annotation.type === 'file') return;
    const { url, title, content, start_index: start, end_index: end, ...others } = cited;
    const citation = citationOf(
      { url, title, cited_text: content, start, end },
      { ...others, type: annotation.type },
    );
    this.#citations.push(this.#answer.content.hold(citation));
  }

  /** Groq's own tools come once with their arguments, and again with their output. */
  #readExecuted({ index, type, name, arguments: input, ...outcome }: Fields): void {
    const tool = { id: `executed_${numberOf(index) ?? 0}`, name: name ?? type, isProviders: true };
    if (!this.#executed.has(tool.id)) this.#answer.callTool(tool, input);
    this.#executed.add(tool.id);
    if ((outcome.output ?? undefined) === undefined) return;
    this.#answer.answerTool(tool, { result: filled(outcome) });
    for (const { url, title } of recordsOf(fieldsOf(outcome.search_results).results))
      this.#answer.content.source(url, title);
  }

  #readCall(piece: Fields): void {
    const isCustom = piece.type === 'custom' || !piece.function;
    const tool = fieldsOf(isCustom ? piece.custom : piece.function);
    const id = textOf(piece.id);
    const name = textOf(tool.name);
    const input = inputAsText(tool.arguments ?? tool.input);
    const key = (this.#latestKey = piece.index ?? (id || this.#latestKey));
    const { tools } = this.#answer;
    let call = tools.get(key);
    if (call && !this.#isNext(call, piece, name, input)) tools.name(call, name);
    else if (id || name || input) {
      this.flush();
      const takes = isCustom && piece.custom ? 'text' : 'json';
      call = this.#answer.startTool(key, { id, name: name || call?.name, takes });
    }
    this.#isNameRepeated = name !== '' && input === '' && call?.input !== '';
    tools.append(key, input);
    const signature = signatureIn(piece);
    if (call?.name && signature !== '') this.#output.update({ type: 'tool', id: call.id, signature });
  }

  /** Some servers give every call index 0, or neither index nor id; and some repeat the name in every piece. */
  #isNext(call: ToolCall, piece: Fields, name: string, input: string): boolean {
    if (call.name === '' || (name === '' && !this.#isNameRepeated)) return false;
    if (name !== '' && name !== call.name) return true;
    if (name !== '' && (piece.id ? piece.id !== call.givenId : typeof piece.index !== 'number')) return true;
    const mayBeWhole = call.input.length <= MAX_PROBED_CHARS && call.input.endsWith('}');
    return input.startsWith('{') && mayBeWhole && tryParse(call.input) !== undefined;
  }
}

/** Where Gemini's imitation of this API keeps one. */
function signatureIn({ extra_content: extra }: Fields): string {
  return textOf(fieldsOf(fieldsOf(extra).google).thought_signature);
}

/** The response does not say. A stream's audio is always bare samples. */
export function audioTypeOf(audio: Buffer): string {
  const types: Record<string, string> = { RIF: 'wav', ID3: 'mpeg', Ogg: 'ogg', fLa: 'flac' };
  return `audio/${types[audio.toString('latin1', 0, 3)] ?? 'pcm'}`;
}
