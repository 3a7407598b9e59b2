import type { Fields } from './fields.ts';
import { JsonObjectFramer } from './framing/json-objects.ts';
import { BodyError, MAX_EVENT_CHARS } from './limits.ts';
import type { Output } from './output.ts';
import { FORMATS } from './translator.ts';
import { isMachines, unread } from './unread.ts';

/** Binary data has a control character early on. Terminal output has only those left out here. */
// eslint-disable-next-line no-control-regex
const CONTROL = /[\x00-\x06\x0e-\x1a\x1c-\x1f]/;
const PROBED_CHARS = 256;

/**
 * Relays a body that seems to be text, without waiting to be sure. If it then turns out to be binary, or a
 * provider's JSON with a first field that we did not know, what has been shown is withdrawn.
 */
export class PlainText {
  readonly #output: Output;
  #shownChars = 0;
  /** The body so far, until its first JSON object has closed. */
  #held = '';
  #framer: JsonObjectFramer | undefined;
  #first: Fields | undefined;

  constructor(output: Output, mayBeJson: boolean) {
    this.#output = output;
    const onObject = (event: Fields) => void (this.#first ??= event);
    const parse = (json: string): unknown => output.parse(json);
    if (mayBeJson) this.#framer = new JsonObjectFramer({ parse, onObject, onDoneMarker() {} });
  }

  /** Returns the body so far once it has turned out to be a provider's JSON. */
  feed(text: string): string | undefined {
    if (this.#shownChars < PROBED_CHARS && CONTROL.test(text.slice(0, PROBED_CHARS - this.#shownChars))) {
      this.#withdraw();
      throw unread('The body is binary');
    }
    for (let at = 0; at < text.length;) {
      // Up to one brace at a time, so that what is shown does not depend on how the body was cut.
      const end = (this.#framer && text.indexOf('}', at) + 1) || text.length;
      if (this.#closesProviders(text.slice(at, end))) {
        this.#output.delta('token', text.slice(0, end));
        this.#shownChars += end;
        this.#withdraw();
        return this.#held + text.slice(end);
      }
      at = end;
    }
    this.#output.delta('token', text);
    this.#shownChars += text.length;
    return undefined;
  }

  #closesProviders(piece: string): boolean {
    if (!this.#framer) return false;
    this.#held += piece;
    let isJson = this.#held.length <= MAX_EVENT_CHARS;
    try {
      this.#framer.feed(piece);
    } catch (error) {
      if (!(error instanceof BodyError)) throw error;
      isJson = false;
    }
    const first = this.#first;
    if (first && (isMachines(first) || FORMATS.some((format) => format.recognizes(first)))) return true;
    if (first || !isJson) [this.#framer, this.#held] = [undefined, ''];
    return false;
  }

  #withdraw(): void {
    if (this.#shownChars > 0) this.#output.add({ type: 'stream.reset' });
  }
}
