import jsonPatch, { type Operation } from 'fast-json-patch';
import type { Part } from '../../../core/streams/parts.ts';
import { itemsOf } from '../../fields.ts';
import { BodyError, checkDepth, MAX_EVENT_CHARS } from '../../limits.ts';
import type { Output } from '../../output.ts';

/** What a patch earns towards the next copy of its document, beside its own size. */
const PATCH_ALLOWANCE_CHARS = 512;

interface Document {
  readonly name: string;
  value: unknown;
  shownChars: number;
  /** Zero while the readers' part is up to date. */
  earnedChars: number;
}

/**
 * The run's state and activities, which come as a snapshot and JSON patches, as data parts. A large one is
 * sent again only once its patches add up to its size, which keeps the stream linear in the body.
 */
export class Documents {
  readonly #output: Output;
  readonly #documents = new Map<string, Document>();
  /** A few `copy` operations can double a document again and again. */
  #copiedChars = 0;

  constructor(output: Output) {
    this.#output = output;
  }

  has(id: string): boolean {
    return this.#documents.has(id);
  }

  set(id: string, name: string, data: unknown): void {
    const json = JSON.stringify(data ?? null);
    this.#documents.set(id, { name, value: JSON.parse(json), shownChars: json.length, earnedChars: 0 });
    this.#output.update({ type: 'data', name, id, data });
  }

  /** A patch of a document that only the client has, or one that does not fit, becomes an opaque part. */
  patch(id: string, kind: string, patch: unknown): void {
    const document = this.#documents.get(id);
    const json = JSON.stringify(itemsOf(patch));
    if (document === undefined || !this.#apply(document, JSON.parse(json) as Operation[])) {
      this.#documents.delete(id);
      return this.#output.part({ type: 'opaque', kind, data: patch });
    }
    document.earnedChars += json.length + PATCH_ALLOWANCE_CHARS;
    if (document.earnedChars >= document.shownChars) this.#output.update(partOf(id, document));
  }

  /** The parts that are behind their documents. */
  overdue(): Part[] {
    return [...this.#documents].flatMap(([id, document]) =>
      document.earnedChars > 0 ? [partOf(id, document)] : [],
    );
  }

  #apply(document: Document, operations: readonly Operation[]): boolean {
    try {
      for (const operation of operations) {
        if (operation.op === 'copy' && !this.#mayCopy(document.value, operation.from)) return false;
        document.value = jsonPatch.applyOperation(document.value, operation, true).newDocument;
      }
      return true;
    } catch (error) {
      if (error instanceof BodyError) throw error;
      return false;
    }
  }

  #mayCopy(value: unknown, pointer: string): boolean {
    if (this.#copiedChars > MAX_EVENT_CHARS) return false;
    const json = JSON.stringify(jsonPatch.getValueByPointer(value, pointer));
    this.#output.footprint?.keepValue(json);
    return (this.#copiedChars += json.length) <= MAX_EVENT_CHARS;
  }
}

/** A copy, since the document may be patched again before the event is written. */
function partOf(id: string, document: Document): Part {
  const json = JSON.stringify(checkDepth(document.value) ?? null);
  document.shownChars = json.length;
  document.earnedChars = 0;
  return { type: 'data', name: document.name, id, data: JSON.parse(json) };
}
