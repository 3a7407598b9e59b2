import { ByteWriter } from '../../core/bytes/byte-writer.ts';

export const OPCODE = { continuation: 0, text: 1, binary: 2, close: 8, ping: 9, pong: 10 } as const;
const FINAL = 0x80;
const MAX_HEADER_BYTES = 10;
const scratch = new ByteWriter(16 * 1024);

/** Starts a server frame (RFC 6455, 5.2), and reserves room for its payload. */
export function beginFrame(out: ByteWriter, opcode: number, length: number): void {
  out.reserve(MAX_HEADER_BYTES + length);
  out.byte(FINAL | opcode);
  if (length < 126) {
    out.byte(length);
  } else if (length < 65_536) {
    out.byte(126);
    out.byte(length >> 8);
    out.byte(length & 0xff);
  } else {
    out.byte(127);
    out.end = out.buffer.writeBigUInt64BE(BigInt(length), out.end);
  }
}

export function writeFrame(out: ByteWriter, opcode: number, payload: string | Uint8Array): void {
  beginFrame(out, opcode, Buffer.byteLength(payload));
  if (typeof payload === 'string') out.utf8(payload);
  else out.bytes(payload);
}

export function frameOf(opcode: number, payload: string | Uint8Array): Buffer {
  writeFrame(scratch, opcode, payload);
  return scratch.take();
}
