import { IncomingMessage } from 'node:http';

/** Of a body that nobody reads yet, no more is taken from the kernel once this much waits. */
const UNREAD_BYTES = 4096;

/**
 * A request that counts as an upgrade only if it asks for a WebSocket. Java's HttpClient offers h2c with
 * every request, and expects an ordinary answer. Node 20 has no `shouldUpgradeCallback`, but every
 * version's server sets and then reads `upgrade`.
 */
export class Request extends IncomingMessage {
  declare private offersUpgrade: boolean;

  override push(chunk: unknown, encoding?: BufferEncoding): boolean {
    return super.push(chunk, encoding) && this.readableLength < UNREAD_BYTES;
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
