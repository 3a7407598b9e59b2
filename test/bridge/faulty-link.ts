import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { TcpProxy } from '../support/proxy.ts';

/** A host's way to Redis, which a test can cut, stall or take down. */
export class FaultyLink {
  readonly proxy: TcpProxy;
  readonly #redisPort: number;

  private constructor(proxy: TcpProxy) {
    this.proxy = proxy;
    this.#redisPort = proxy.targetPort;
  }

  static async to(redisPort: number): Promise<FaultyLink> {
    return new FaultyLink(await TcpProxy.start(redisPort));
  }

  get url(): string {
    return `redis://127.0.0.1:${this.proxy.port}`;
  }

  /** Until `restore`, new connections get no answer. */
  sever(): void {
    this.proxy.stall();
    this.proxy.cut();
  }

  restore(): void {
    this.proxy.cut();
    this.proxy.resume();
  }

  /**
   * Cuts the link at the first request that holds `text`, once Redis has answered it or with the request
   * held back. Resolves, when it is armed, to what delivers a held request after all.
   */
  async trap(text: string, lose: 'answer' | 'request'): Promise<{ sprung: Promise<() => Promise<void>> }> {
    let spring: ((deliver: () => Promise<void>) => void) | undefined;
    const sprung = new Promise<() => Promise<void>>((resolve) => (spring = resolve));
    const relay = createServer((host) => {
      const redis = connect(this.#redisPort, '127.0.0.1');
      for (const socket of [host, redis]) socket.on('error', () => {});
      redis.pipe(host);
      const forward = (chunk: Buffer) => {
        if (!spring || !chunk.includes(text)) return void redis.write(chunk);
        const release = spring;
        spring = undefined;
        redis.unpipe(host);
        host.removeAllListeners('close');
        this.proxy.targetPort = this.#redisPort;
        relay.close();
        const deliver = () => deliverLast(redis, chunk);
        void (lose === 'answer' ? deliver() : Promise.resolve()).then(
          () => (host.destroy(), release(deliver)),
        );
      };
      host.on('data', forward).on('close', () => redis.destroy());
    });
    await once(relay.listen(0, '127.0.0.1'), 'listening');
    this.proxy.targetPort = (relay.address() as AddressInfo).port;
    this.proxy.cut();
    await once(relay, 'connection');
    return { sprung };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.proxy.close();
  }
}

/** Redis runs what it has read before it closes its side. */
async function deliverLast(redis: Socket, request: Buffer): Promise<void> {
  await once(redis.resume().end(request), 'close');
}
