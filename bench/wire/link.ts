import net from 'node:net';
import tls from 'node:tls';
import { MARK, StampScanner, type StampReader } from './stamp.ts';

export interface LinkListener extends StampReader {
  /** Called once per read, before the stamps in it. */
  read(sizeBytes: number): void;
  broken(reason: string): void;
}

const READ_BYTES = 1 << 20;
const REPLY_TIMEOUT_MS = 15_000;
// All sockets read into this one buffer. Its spare byte holds a mark that stops a search at the read's end.
const received = Buffer.allocUnsafeSlow(READ_BYTES + 1);

interface Awaited {
  text: string;
  settle(outcome: string | Error): void;
}

/** One HTTP request on a raw socket. Subclasses decode what follows the response's head. */
export abstract class Link {
  protected readonly scanner: StampScanner;
  protected awaited: Awaited | undefined;
  private readonly socket: net.Socket;
  private readonly listener: LinkListener;
  private head: string | undefined = '';
  private failure: string | undefined;

  constructor(url: URL, method: string, headers: Record<string, string>, listener: LinkListener) {
    this.listener = listener;
    this.scanner = new StampScanner(listener);
    this.socket = connect(url, (sizeBytes) => this.receive(sizeBytes));
    this.socket.on('error', (error) => this.fail(error.message));
    this.socket.on('close', () => this.fail('the server closed a connection'));
    const lines = Object.entries({ Host: url.host, ...headers }).map(
      ([name, value]) => `${name}: ${value}\r\n`,
    );
    this.socket.write(`${method} ${url.pathname}${url.search} HTTP/1.1\r\n${lines.join('')}\r\n`);
  }

  /** Says whether the response's head is the one hoped for. */
  protected abstract accept(head: string): boolean;
  protected abstract decode(bytes: Buffer, start: number, end: number): void;

  write(bytes: Buffer): void {
    if (this.failure === undefined) this.socket.write(bytes);
  }

  /** Resolves once the bytes have left, or the link has failed. */
  written(bytes: Buffer): Promise<unknown> {
    return new Promise((resolve) => this.socket.write(bytes, resolve));
  }

  /** Resolves with the next head, frame or event that contains `text`. Stamps are not read meanwhile. */
  expect(text: string): Promise<string> {
    if (this.failure !== undefined) return Promise.reject(new Error(this.failure));
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => this.fail(`no reply with ${text} came`), REPLY_TIMEOUT_MS);
      const settle = (outcome: string | Error) => {
        clearTimeout(timer);
        this.awaited = undefined;
        if (outcome instanceof Error) reject(outcome);
        else resolve(outcome);
      };
      this.awaited = { text, settle };
    });
  }

  close(): void {
    this.failure ??= 'closed';
    this.awaited?.settle(new Error(this.failure));
    this.socket.destroy();
  }

  protected offer(text: string): void {
    if (this.awaited && text.includes(this.awaited.text)) this.awaited.settle(text);
  }

  protected fail(reason: string): void {
    if (this.failure !== undefined) return;
    this.failure = reason;
    this.listener.broken(reason);
    this.close();
  }

  private receive(sizeBytes: number): boolean {
    received[sizeBytes] = MARK;
    this.listener.read(sizeBytes);
    this.scanner.rewind(sizeBytes);
    const start = this.head === undefined ? 0 : this.readHead(this.head, sizeBytes);
    if (start < sizeBytes) this.decode(received, start, sizeBytes);
    return true;
  }

  /** Returns the index at which the body starts in this read. */
  private readHead(earlier: string, sizeBytes: number): number {
    const text = earlier + received.toString('latin1', 0, sizeBytes);
    const headLength = text.indexOf('\r\n\r\n') + 4;
    this.head = headLength < 4 ? text : undefined;
    if (headLength < 4) return sizeBytes;
    const head = text.slice(0, headLength);
    if (!this.accept(head)) {
      this.fail(
        `the server answered ${head.split('\r\n')[0]} ${text.slice(headLength, headLength + 300).trim()}`,
      );
      return sizeBytes;
    }
    this.offer(head);
    return headLength - earlier.length;
  }
}

function connect(url: URL, callback: (sizeBytes: number) => boolean): net.Socket {
  const secure = url.protocol === 'wss:' || url.protocol === 'https:';
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const options = {
    host,
    port: Number(url.port) || (secure ? 443 : 80),
    onread: { buffer: received.subarray(0, READ_BYTES), callback },
  };
  const socket = secure
    ? tls.connect({ ...options, servername: net.isIP(host) ? undefined : host })
    : net.connect(options);
  return socket.setNoDelay(true);
}
