import { fieldsOf, tryParse } from './fields.ts';
import type { Output } from './output.ts';
import { failWith } from './providers/errors.ts';

const MAX_BODY_CHARS = 64 * 1024;

/** The body that came with an error status. It is read for the provider's code and message, and nothing else. */
export class Refusal {
  readonly #status: number;
  readonly #output: Output;
  #body = '';

  constructor(status: number, output: Output) {
    this.#status = status;
    this.#output = output;
  }

  feed(text: string): void {
    this.#body += text;
    if (this.#body.length > MAX_BODY_CHARS) this.end();
  }

  end(): void {
    const body = this.#body.slice(0, MAX_BODY_CHARS).trim();
    const fallback = `The provider answered ${this.#status}`;
    const value = tryParse(body) ?? tryParse(/^(?:data|error): ?(\{.*)/m.exec(body)?.[1] ?? '');
    // A page is a proxy's, and says nothing that the status does not.
    const isSentence = value === undefined && /^[^<{[\p{Cc}\ufffd][^\0\ufffd]*$/u.test(body);
    const report = isSentence ? body : Array.isArray(value) ? (value[0] as unknown) : value;
    failWith(this.#output, typeof report === 'string' ? { error: report } : fieldsOf(report), fallback);
  }
}
