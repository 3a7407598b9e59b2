import { IncomingMessage } from 'node:http';
import { EMPTY } from '../../../core/bytes/byte-writer.ts';

/** Of a body that nobody reads yet, no more is taken from the kernel once this much waits. */
const UNREAD_BYTES = 4096;
const UNREAD_CHUNKS = 32;

/**
 * A request that counts as an upgrade only if it asks for a WebSocket. Java's HttpClient offers h2c with
 * every request, and expects an ordinary answer. Node 20 has no `shouldUpgradeCallback`, but every
 * version's server sets and then reads `upgrade`.
 */
export class Request extends IncomingMessage {
  declare private offersUpgrade: boolean;
  #unreadChunks = 0;

  override push(chunk: unknown, encoding?: BufferEncoding): boolean {
    this.#unreadChunks = this.readableLength === 0 ? 1 : this.#unreadChunks + 1;
    return (
      super.push(chunk, encoding) && this.readableLength < UNREAD_BYTES && this.#unreadChunks < UNREAD_CHUNKS
    );
  }

  /** Node would go on reading until 64 KB wait, which may be as many chunks. An empty push has it ask again later. */
  override _read(size: number): void {
    if (this.#unreadChunks < UNREAD_CHUNKS || this.readableLength === 0) super._read(size);
    else super.push(EMPTY);
  }

  get upgrade(): boolean {
    return (
      this.offersUpgrade && (this.method === 'CONNECT' || this.headers.upgrade?.toLowerCase() === 'websocket')
    );
  }

  set upgrade(offered: boolean) {
    this.offersUpgrade = offered;
  }
}
