import { randomBytes } from 'node:crypto';
import { Link, type LinkListener } from './link.ts';
import { BLANK_STAMP, type Template } from './stamp.ts';

const TEXT = 0x1;
const CLOSE = 0x8;
const PING = 0x9;
const PONG = 0xa;
// Not zero: `ws` skips unmasking for a zero key, which would favour the servers built on it.
const MASK = [0x37, 0xfa, 0x21, 0x3d];

/** What a protocol does with a frame that holds no stamp. */
export interface Manners {
  /** The answer to an application-level ping. */
  answer?(text: string): string | undefined;
  /** Matches a frame in which the server refuses something. */
  refusal?: RegExp;
}

function frame(opcode: number, payload: Buffer): Buffer {
  const size = payload.length;
  if (size > 0xffff) throw new RangeError('The generator sends no frame over 65,535 bytes');
  const length = size < 126 ? [0x80 | size] : [0x80 | 126, size >> 8, size & 0xff];
  const masked = payload.map((byte, index) => byte ^ MASK[index & 3]!);
  return Buffer.concat([Buffer.from([0x80 | opcode, ...length, ...MASK]), masked]);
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

  /** Sends a text, and resolves with the first frame that contains `reply`. */
  ask(text: string, reply: string): Promise<string> {
    this.write(frame(TEXT, Buffer.from(text)));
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
    if (answer !== undefined) this.write(frame(TEXT, Buffer.from(answer)));
    this.offer(text);
  }
}
