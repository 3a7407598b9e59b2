import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { WebSocket } from 'ws';
import { MB, type Target, userToken } from './target.ts';

export interface Flood {
  /** The server's limit on open files, if not the usual one. */
  readonly openFiles?: number;
  /** Returns what was done, and how the server answered. */
  run(target: Target): Promise<Record<string, number>>;
}

function times<Value>(count: number, make: (index: number) => Promise<Value>): Promise<Value[]> {
  return Promise.all(Array.from({ length: count }, (_, index) => make(index)));
}

/** Connects a client for each token, all at once. One that is refused tries again with jitter, up to `tries` times. */
async function storm(
  target: Target,
  tokens: string[],
  tries: number,
): Promise<{ sockets: WebSocket[]; refused: number }> {
  let refused = 0;
  const sockets = await times(tokens.length, async (n) => {
    for (let left = tries; left > 0; left--, refused++, await sleep(1000 + Math.random() * 2000)) {
      const socket = await target.connect(tokens[n]);
      socket?.send(JSON.stringify({ type: 'subscribe', topics: [`user.u${n}.inbox`] }));
      if (socket && (await subscribes(socket))) return socket;
      socket?.terminate();
    }
    return [];
  });
  return { sockets: sockets.flat(), refused };
}

function subscribes(socket: WebSocket): Promise<boolean> {
  return new Promise((resolve) => {
    socket.once('close', () => resolve(false));
    socket.on('message', (bytes: Buffer) => {
      const answer = answerIn(bytes);
      if (answer) resolve(answer === 'subscribed');
    });
  });
}

function answerIn(frame: Buffer): string | undefined {
  return /^\{"type":"(subscribed|error)"/.exec(frame.toString('latin1', 0, 24))?.[1];
}

/** Holds raw sockets that have each sent `bytes`. Returns how many the server closed meanwhile. */
async function hold(target: Target, count: number, bytes: Buffer, holdMs: number): Promise<number> {
  const sockets: Socket[] = [];
  while (sockets.length < count) {
    const socket = connect(target.port, '127.0.0.1').on('error', () => {});
    socket.resume().write(bytes);
    if (sockets.push(socket) % 200 === 0) await sleep(10);
  }
  await sleep(holdMs);
  const closed = sockets.filter((socket) => socket.destroyed || socket.readableEnded).length;
  for (const socket of sockets) socket.destroy();
  return closed;
}

/** Sends subscribe frames for ten seconds, with up to 100 unanswered on each connection. */
async function subscribeFlood(target: Target, connections: number, topicsOf: (id: string) => string[]) {
  const totals = { connections, subscribed: 0, refused: 0 };
  const sockets = await times(connections, async (n) => {
    const socket = await target.connect(await userToken(`flood${n}`));
    let sent = 0;
    const send = (): void =>
      socket?.send(JSON.stringify({ type: 'subscribe', topics: topicsOf(`c${n}.s${sent++}`) }));
    socket?.on('message', (bytes: Buffer) => {
      const type = answerIn(bytes);
      if (type === undefined) return;
      totals[type === 'error' ? 'refused' : 'subscribed']++;
      send();
    });
    while (socket && sent < 100) send();
    return socket;
  });
  await sleep(10_000);
  for (const socket of sockets) socket?.terminate();
  return totals;
}

async function publishTopics(target: Target, thousands: number): Promise<Record<string, number>> {
  const limit = pLimit(4);
  const statuses = await times(thousands, (batch) =>
    limit(async () => {
      const messages = Array.from({ length: 1000 }, (_, n) => ({ topic: `once.b${batch}.n${n}`, data: n }));
      return (await target.call('POST', '/v1/messages', { messages })).status;
    }),
  );
  return { topics: statuses.filter((status) => status === 200).length * 1000 };
}

const HANDSHAKE =
  'GET /ws HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n' +
  'Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n';

export const FLOODS: Record<string, Flood> = {
  'reconnect-storm': {
    async run(target) {
      const tokens = await times(15_000, (n) => userToken(`u${n}`));
      // As many as fit, each until it is in; then, as those all drop at once, more than fit.
      const first = await storm(target, tokens.slice(0, 10_000), 20);
      for (const socket of first.sockets) socket.terminate();
      const second = await storm(target, tokens, 6);
      for (const socket of second.sockets) socket.terminate();
      return {
        of10000: first.sockets.length,
        of15000: second.sockets.length,
        refused: first.refused + second.refused,
      };
    },
  },
  subscribes: { run: (target) => subscribeFlood(target, 1000, (id) => [`flood.${id}`]) },
  wildcards: {
    run: async (target) => ({
      ...(await publishTopics(target, 20)),
      ...(await subscribeFlood(target, 200, () => ['once.**'])),
    }),
  },
  unauthenticated: {
    async run(target) {
      // The start of a masked frame of 60,000 bytes, which never ends.
      const frame = Buffer.concat([
        Buffer.from([0x81, 0xfe, 0xea, 0x60, 0, 0, 0, 0]),
        Buffer.alloc(59_000, 32),
      ]);
      const bytes = Buffer.concat([Buffer.from(HANDSHAKE), frame]);
      return { sockets: 15_000, closed: await hold(target, 15_000, bytes, 7000) };
    },
  },
  'slow-headers': {
    async run(target) {
      const bytes = Buffer.from(`GET / HTTP/1.1\r\nX: ${'x'.repeat(60_000)}`);
      return { sockets: 15_000, closed: await hold(target, 15_000, bytes, 12_000) };
    },
  },
  'slow-bodies': {
    async run(target) {
      const head = `POST /v1/messages HTTP/1.1\r\nHost: a\r\nAuthorization: ${target.token}\r\nContent-Length: ${8 * MB}\r\n\r\n`;
      const bytes = Buffer.concat([Buffer.from(head), Buffer.alloc(7 * MB, 32)]);
      return { sockets: 300, closed: await hold(target, 300, bytes, 17_000) };
    },
  },
  'one-message-topics': { run: (target) => publishTopics(target, 2000) },
  'file-descriptors': {
    openFiles: 1024,
    async run(target) {
      const { sockets } = await storm(target, await times(3000, (n) => userToken(`u${n}`)), 2);
      const closed = await hold(target, 5000, Buffer.from('G'), 2000);
      for (const socket of sockets) socket.terminate();
      return { clients: 3000, subscribed: sockets.length, sockets: 5000, closed };
    },
  },
};
