import { randomBytes } from 'node:crypto';
import { Link, type LinkListener } from './link.ts';
import { BLANK_STAMP, type Template } from './stamp.ts';

const TEXT = 0x1;
const BINARY = 0x2;
const CLOSE = 0x8;
const PING = 0x9;
const PONG = 0xa;
// Not zero: `ws` skips unmasking for a zero key, which would favour the servers built on it.
const MASK = 0x3d21fa37;

/** What a protocol does with a frame that holds no stamp. */
export interface Manners {
  /** The answer to an application-level ping. */
  answer?(text: string): string | undefined;
  /** Matches a frame in which the server refuses something. */
  refusal?: RegExp;
  /** Takes every frame, whatever it holds. */
  hear?(text: string): void;
}

function frame(opcode: number, payload: Buffer): Buffer {
  const size = payload.length;
  const maskStart = size < 126 ? 2 : size <= 0xffff ? 4 : 10;
  // The spare bytes let the last word be masked whole.
  const bytes = Buffer.allocUnsafe(maskStart + 4 + size + 3).fill(0, 0, maskStart);
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  bytes[0] = 0x80 | opcode;
  bytes[1] = 0x80 | (size < 126 ? size : size <= 0xffff ? 126 : 127);
  if (maskStart > 2) bytes.writeUIntBE(size, Math.max(2, maskStart - 4), Math.min(4, maskStart - 2));
  view.setInt32(maskStart, MASK, true);
  bytes.set(payload, maskStart + 4);
  const end = bytes.length - 3;
  for (let at = maskStart + 4; at < end; at += 4) view.setInt32(at, view.getInt32(at, true) ^ MASK, true);
  return bytes.subarray(0, end);
}

/** A ready frame for a text that contains the blank stamp. */
export function frameTemplate(text: string): Template {
  const payload = Buffer.from(text);
  const bytes = frame(TEXT, payload);
  return { bytes, stampIndex: bytes.length - payload.length + payload.indexOf(BLANK_STAMP) };
}

export class WebSocketLink extends Link {
  private readonly manners: Manners;
  private unfinished: Buffer | undefined;

  /** Resolves once the server has sent `greeting`, or by default has agreed to the upgrade. */
  static async open(url: URL, listener: LinkListener, manners: Manners = {}, greeting = ' 101 ') {
    const link = new WebSocketLink(url, listener, manners);
    await link.expect(greeting);
    return link;
  }

  private constructor(url: URL, listener: LinkListener, manners: Manners) {
    const headers = {
      Upgrade: 'websocket',
      Connection: 'Upgrade',
      'Sec-WebSocket-Key': randomBytes(16).toString('base64'),
      'Sec-WebSocket-Version': '13',
    };
    super(url, 'GET', headers, listener);
    this.manners = manners;
  }

  send(message: string | Buffer): void {
    this.write(typeof message === 'string' ? frame(TEXT, Buffer.from(message)) : frame(BINARY, message));
  }

  /** Sends a text, and resolves with the first frame that contains `reply`. */
  ask(text: string, reply: string): Promise<string> {
    this.send(text);
    return this.expect(reply);
  }

  protected accept(head: string): boolean {
    return head.startsWith('HTTP/1.1 101');
  }

  protected decode(bytes: Buffer, start: number, end: number): void {
    if (this.unfinished) {
      bytes = Buffer.concat([this.unfinished, bytes.subarray(start, end)]);
      start = 0;
      end = bytes.length;
      this.scanner.rewind(end);
    }
    while (end - start >= 2) {
      let size = bytes[start + 1]! & 0x7f;
      const payload = start + (size < 126 ? 2 : size === 126 ? 4 : 10);
      if (payload > end) break;
      if (size === 126) size = (bytes[start + 2]! << 8) | bytes[start + 3]!;
      else if (size === 127) size = bytes.readUInt32BE(start + 6);
      if (payload + size > end) break;
      const opcode = bytes[start]! & 0x0f;
      start = payload + size;
      if (opcode >= CLOSE) this.onControl(opcode, bytes.subarray(payload, start));
      else if (this.manners.hear) this.manners.hear(bytes.toString('utf8', payload, start));
      else if (this.awaited || !this.scanner.scan(bytes, payload, start))
        this.onText(bytes.toString('utf8', payload, start));
    }
    this.unfinished = start < end ? Buffer.from(bytes.subarray(start, end)) : undefined;
  }

  private onControl(opcode: number, payload: Buffer): void {
    if (opcode === PING) this.write(frame(PONG, payload));
    if (opcode === CLOSE) this.fail(`the server closed a connection: ${payload.toString('utf8', 2)}`);
  }

  private onText(text: string): void {
    if (this.manners.refusal?.test(text)) return this.fail(`the server sent ${text.slice(0, 300)}`);
    const answer = this.manners.answer?.(text);
    if (answer !== undefined) this.send(answer);
    this.offer(text);
  }
}
