import { Link, type LinkListener } from './link.ts';

const LINE_FEED = 0x0a;

function hexValue(byte: number): number {
  if (byte >= 0x30 && byte <= 0x39) return byte - 0x30;
  const lower = byte | 0x20;
  return lower >= 0x61 && lower <= 0x66 ? lower - 0x57 : -1;
}

/** Reads a Server-Sent Events response, chunked or not. */
export class EventStreamLink extends Link {
  private bodyLeftBytes = 0;
  private nextChunkBytes = 0;
  private opening = '';

  /** Resolves once the stream has said `greeting`. */
  static async open(url: URL, headers: Record<string, string>, listener: LinkListener, greeting: string) {
    const link = new EventStreamLink(url, 'GET', { Accept: 'text/event-stream', ...headers }, listener);
    await link.expect(greeting);
    return link;
  }

  protected accept(head: string): boolean {
    if (!/^transfer-encoding: *chunked/im.test(head)) this.bodyLeftBytes = Infinity;
    return head.startsWith('HTTP/1.1 200');
  }

  protected decode(bytes: Buffer, start: number, end: number): void {
    while (start < end) {
      if (this.bodyLeftBytes === 0) {
        this.readSizeLine(bytes[start++]!);
        continue;
      }
      const stop = Math.min(end, start + this.bodyLeftBytes);
      if (this.awaited) this.offer((this.opening += bytes.toString('latin1', start, stop)));
      else this.scanner.scan(bytes, start, stop);
      this.bodyLeftBytes -= stop - start;
      start = stop;
    }
  }

  /** The line end after a chunk reads as a size of zero, and so is passed over. */
  private readSizeLine(byte: number): void {
    const digit = hexValue(byte);
    if (digit >= 0) this.nextChunkBytes = this.nextChunkBytes * 16 + digit;
    if (byte !== LINE_FEED) return;
    this.bodyLeftBytes = this.nextChunkBytes;
    this.nextChunkBytes = 0;
  }
}
