import { Link, type LinkListener } from './link.ts';
import { BLANK_STAMP, type Template } from './stamp.ts';

/** A ready HTTP chunk for a text that contains the blank stamp. */
export function chunkTemplate(text: string): Template {
  const bytes = Buffer.from(`${Buffer.byteLength(text).toString(16)}\r\n${text}\r\n`);
  return { bytes, stampIndex: bytes.indexOf(BLANK_STAMP) };
}

/** A POST whose body never ends. Any answer means that the server gave up on it. */
export class UploadLink extends Link {
  constructor(url: URL, headers: Record<string, string>, listener: LinkListener) {
    super(url, 'POST', { 'Transfer-Encoding': 'chunked', ...headers }, listener);
  }

  protected accept(): boolean {
    return false;
  }

  protected decode(): void {
    this.fail('the server answered an upload that had not ended');
  }
}
