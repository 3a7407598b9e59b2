import type { Citation, Part } from '../core/streams/parts.ts';
import { filled, numberOf, textOf, type Fields } from './fields.ts';
import { BodyError, checkDepth, MAX_EVENT_CHARS } from './limits.ts';
import type { Output } from './output.ts';

type BlockType = 'text' | 'reasoning';

interface Block {
  readonly type: BlockType;
  readonly id: string;
  signature: string;
  readonly citations: Citation[];
}

/** What a block, or a source that has been seen, is taken to hold at the least. */
const ENTRY_CHARS = 128;

/** Turns a provider's content into parts. `key` is whatever the provider tells its blocks apart by. */
export class Content {
  readonly #output: Output;
  readonly #open = { text: new Map<unknown, Block>(), reasoning: new Map<unknown, Block>() };
  readonly #sources = new Set<string>();
  /** The block that is the stream's last part. Its deltas need no id, which keeps a plain token small. */
  #last: Block | undefined;
  #blockCount = 0;
  #heldChars = 0;

  constructor(output: Output) {
    this.#output = output;
  }

  get lastType(): BlockType | undefined {
    return this.#last?.type;
  }

  delta(type: BlockType, key: unknown, text: unknown): void {
    if (typeof text !== 'string' || text === '') return;
    const block = this.#block(type, key);
    this.#output.delta(type === 'text' ? 'token' : type, text, block === this.#last ? undefined : block.id);
  }

  /** Signatures and citations go out once, when their block closes. */
  sign(type: BlockType, key: unknown, piece: unknown): void {
    if (textOf(piece) !== '') this.#block(type, key).signature += this.hold(textOf(piece));
  }

  cite(key: unknown, citation: Citation): void {
    this.#block('text', key).citations.push(this.hold(citation));
  }

  /** The provider's own fields of a text that has begun. */
  detail(key: unknown, details: Fields): void {
    const block = this.#open.text.get(key);
    if (block) this.#output.update({ type: 'text', id: block.id, details });
  }

  /** For a format without blocks: the reasoning that follows is another than the one before. */
  beginReasoning(): void {
    this.add({ type: 'reasoning', id: `r${this.#blockCount++}` });
  }

  close(key: unknown): void {
    this.#close('reasoning', key);
    this.#close('text', key);
  }

  /** The model call has ended. */
  closeAll(): void {
    for (const key of [...this.#open.reasoning.keys(), ...this.#open.text.keys()]) this.close(key);
    this.#last = undefined;
    this.#heldChars = this.#sources.size * ENTRY_CHARS;
  }

  /** The model call has been withdrawn. */
  discard(): void {
    for (const held of [this.#open.text, this.#open.reasoning, this.#sources]) held.clear();
    this.closeAll();
  }

  add(part: Part): void {
    this.interrupt();
    this.#output.part(part);
  }

  /** Someone else has added a part. */
  interrupt(): void {
    this.#last = undefined;
  }

  /** Each source once, however often it is cited. */
  source(url: unknown, title?: unknown, details?: unknown): void {
    const name = textOf(url) || textOf(title);
    if (name === '' || this.#sources.has(name)) return;
    this.#sources.add(this.hold(name.slice(0, 2048)));
    this.add({ type: 'source', ...filled({ url: textOf(url), title: textOf(title), details }) });
  }

  /** `data` is base64, or a URL. */
  file(mediaType: unknown, data: unknown, details?: unknown): void {
    const given = textOf(data);
    if (given === '') return;
    const type = textOf(mediaType) || /^data:([^;,]+)/.exec(given)?.[1] || 'application/octet-stream';
    const url = /^[a-z][\w+.-]{0,16}:/i.test(given) ? given : `data:${type};base64,${standardBase64(given)}`;
    this.add({ type: 'file', url, media_type: type, ...filled({ details }) });
  }

  opaque(kind: unknown, data: unknown): void {
    this.add({ type: 'opaque', kind: textOf(kind) || 'unknown', data });
  }

  /** Counts what a reader keeps for later in the model call, and returns it. */
  hold<T>(value: T): T {
    if (typeof value === 'string') {
      this.#output.footprint?.keep(value.length);
      this.#heldChars += value.length;
    } else {
      const json = JSON.stringify(checkDepth(value) ?? null);
      this.#output.footprint?.keepValue(json);
      this.#heldChars += ENTRY_CHARS + json.length;
    }
    if (this.#heldChars <= MAX_EVENT_CHARS) return value;
    const what = 'The citations, signatures and unfinished parts of one model call';
    throw new BodyError('stream_too_large', `${what} are longer than ${MAX_EVENT_CHARS} characters`);
  }

  #block(type: BlockType, key: unknown): Block {
    let block = this.#open[type].get(key);
    if (block) return block;
    block = { type, id: `${type[0]}${this.#blockCount++}`, signature: '', citations: [] };
    this.#open[type].set(this.hold(key), block);
    this.#heldChars += ENTRY_CHARS;
    this.#output.part({ type, id: block.id });
    return (this.#last = block);
  }

  #close(type: BlockType, key: unknown): void {
    const block = this.#open[type].get(key);
    if (!block) return;
    this.#open[type].delete(key);
    const { id, signature, citations } = block;
    if (signature !== '')
      this.#output.update(type === 'text' ? { type, id, details: { signature } } : { type, id, signature });
    if (citations.length > 0) this.#output.update({ type: 'text', id, citations });
    for (const { url, title } of citations) this.source(url, title);
  }
}

/** Google's Python client writes the URL-safe alphabet, which a `data:` URL may not have. */
export function standardBase64(data: string): string {
  return data.replaceAll('-', '+').replaceAll('_', '/');
}

/** `details` is the provider's own citation, which is what it wants back. */
export function citationOf(common: { [Name in keyof Citation]?: unknown }, details: Fields): Citation {
  return filled({
    url: textOf(common.url),
    title: textOf(common.title),
    cited_text: textOf(common.cited_text),
    start: numberOf(common.start),
    end: numberOf(common.end),
    details,
  });
}
