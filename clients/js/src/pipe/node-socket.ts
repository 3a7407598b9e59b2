import type { WebSocketClass } from '../connection/websocket-link.ts';
import type { Untyped } from '../protocol.ts';

const OPCODE = { text: 1, binary: 2, close: 8, ping: 9, pong: 10 };
const [FINAL, MASKED] = [0x80, 0x80];
const ACCEPT_SUFFIX = '258EAFA5-E914-47DA-95CA-C5AB0DC85B11';
const ABNORMAL_CLOSURE = 1006;
const builtin = (name: string): Untyped => (globalThis as Untyped).process?.getBuiltinModule?.(name);

/** As much of RFC 6455's client as a pipe link needs, since the package has no dependencies. */
class NodeSocket {
  onopen?: () => void;
  onerror?: () => void;
  onclose?: (event: { code: number }) => void;
  onmessage?: (event: { data: string }) => void;
  #Buffer: Untyped = builtin('node:buffer').Buffer;
  #request: Untyped;
  #socket: Untyped;
  #code = ABNORMAL_CLOSURE;
  /** What has come of the next frames, and how much of it there must be before it is looked at again. */
  #unread: Uint8Array[] = [];
  #unreadBytes = 0;
  #neededBytes = 2;
  #fragments: Uint8Array[] = [];

  constructor(url: string) {
    const { createHash, randomBytes } = builtin('node:crypto');
    const key = randomBytes(16).toString('base64');
    const accept = createHash('sha1')
      .update(key + ACCEPT_SUFFIX)
      .digest('base64');
    const headers = {
      connection: 'Upgrade',
      upgrade: 'websocket',
      'sec-websocket-version': 13,
      'sec-websocket-key': key,
    };
    const { get } = builtin(url.startsWith('wss') ? 'node:https' : 'node:http');
    const request = (this.#request = get(url.replace('ws', 'http'), { headers, agent: false }));
    const fail = () => (request.destroy(), this.onerror?.());
    request.on('error', fail).on('response', fail);
    request.on('upgrade', (response: Untyped, socket: Untyped, head: Uint8Array) => {
      socket.on('error', () => {});
      if (response.headers['sec-websocket-accept'] !== accept) return (socket.destroy(), fail());
      this.#socket = socket.setNoDelay(true);
      socket.unshift(head);
      socket.on('data', (bytes: Uint8Array) => this.#read(bytes));
      socket.on('end', () => socket.destroy()).on('close', () => this.onclose?.({ code: this.#code }));
      this.onopen?.();
    });
  }

  send(data: string | Uint8Array): void {
    if (typeof data === 'string') this.#write(OPCODE.text, this.#Buffer.from(data));
    else this.#write(OPCODE.binary, data);
  }

  close(): void {
    if (!this.#socket) return this.#request.destroy();
    this.#write(OPCODE.close, new Uint8Array());
    this.#socket.destroySoon();
  }

  terminate(): void {
    (this.#socket ?? this.#request).destroy();
  }

  #write(opcode: number, payload: Uint8Array): void {
    if (!this.#socket.writable) return;
    const { length } = payload;
    const maskAt = length < 126 ? 2 : length < 65_536 ? 4 : 10;
    const frame = this.#Buffer.allocUnsafe(maskAt + 4 + length);
    frame[0] = FINAL | opcode;
    frame[1] = MASKED | (maskAt === 2 ? length : maskAt === 4 ? 126 : 127);
    if (maskAt === 4) frame.writeUInt16BE(length, 2);
    if (maskAt === 10) frame.writeBigUInt64BE(BigInt(length), 2);
    const mask = crypto.getRandomValues(new Uint8Array(4));
    frame.set(mask, maskAt);
    for (let at = 0; at < length; at++) frame[maskAt + 4 + at] = payload[at]! ^ mask[at & 3]!;
    this.#socket.write(frame);
  }

  #read(chunk: Uint8Array): void {
    this.#unread.push(chunk);
    if ((this.#unreadBytes += chunk.length) < this.#neededBytes) return;
    let bytes = this.#Buffer.concat(this.#unread);
    while (bytes.length >= (this.#neededBytes = 2)) {
      const shortLength = bytes[1] & ~MASKED;
      const start = (this.#neededBytes = shortLength < 126 ? 2 : shortLength === 126 ? 4 : 10);
      if (bytes.length < start) break;
      this.#neededBytes +=
        start === 2 ? shortLength : start === 4 ? bytes.readUInt16BE(2) : bytes.readUIntBE(4, 6);
      if (bytes.length < this.#neededBytes) break;
      this.#take(bytes[0], bytes.subarray(start, this.#neededBytes));
      bytes = bytes.subarray(this.#neededBytes);
    }
    this.#unread = [bytes];
    this.#unreadBytes = bytes.length;
  }

  #take(firstByte: number, payload: Untyped): void {
    const opcode = firstByte & 0x0f;
    if (opcode === OPCODE.ping) this.#write(OPCODE.pong, payload);
    if (opcode === OPCODE.close) {
      if (payload.length >= 2) this.#code = payload.readUInt16BE();
      this.close();
    }
    if (opcode >= OPCODE.close) return;
    this.#fragments.push(payload);
    if (firstByte & FINAL)
      this.onmessage?.({ data: this.#Buffer.concat(this.#fragments.splice(0)).toString() });
  }
}

/** For Node 20, which has no WebSocket of its own. Absent before 20.16, and in other runtimes. */
export const nodeSocket = (): WebSocketClass | undefined => (builtin('node:http') ? NodeSocket : undefined);
