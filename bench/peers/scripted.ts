import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { freePort, launch, versionFrom } from '../servers/launch.ts';
import type { RunningServer, Subject } from '../servers/subject.ts';
import { paddedPayload, type Dialect } from '../wire/dialect.ts';
import { EventStreamLink } from '../wire/event-stream.ts';
import type { LinkListener } from '../wire/link.ts';
import { uploading } from '../wire/upload.ts';
import { frameTemplate, WebSocketLink } from '../wire/websocket.ts';

const ADVICE = 'run `npm run bench:peers`';
const BUN = fileURLToPath(new URL('node_modules/.bin/bun', import.meta.url));

export function packageVersion(name: string): string {
  try {
    return (createRequire(import.meta.url)(`${name}/package.json`) as { version: string }).version;
  } catch {
    throw new Error(ADVICE);
  }
}

async function run(
  runtime: string,
  script: string,
  dialectFor: (url: URL) => Dialect,
  environment: Record<string, string> = {},
): Promise<RunningServer> {
  const port = await freePort();
  const { usage, stop } = await launch({
    command: [runtime, fileURLToPath(new URL(`programs/${script}`, import.meta.url))],
    environment: { PORT: String(port), NODE_ENV: 'production', DO_NOT_TRACK: '1', ...environment },
    port,
  });
  const url = new URL(`ws://127.0.0.1:${port}`);
  return { url, dialect: dialectFor(url), usage, stop };
}

/** The protocol of programs/ws.js and programs/bun.js. */
export function relayDialect(url: URL): Dialect {
  return {
    async subscribe(topics, _index, listener) {
      const link = await WebSocketLink.open(url, listener);
      await link.ask(JSON.stringify({ subscribe: topics }), 'subscribed');
      return link;
    },
    publisherPerTopic: false,
    openPublisher: (_topic, listener) => WebSocketLink.open(url, listener),
    template: (topic, payload = paddedPayload(20 + topic.length)) =>
      frameTemplate(`{"topic":"${topic}","data":${payload}}`),
  };
}

function socketIoDialect(url: URL): Dialect {
  const manners = { answer: (text: string) => (text === '2' ? '3' : undefined), refusal: /^44/ };
  const connect = async (listener: LinkListener) => {
    const address = new URL('/socket.io/?EIO=4&transport=websocket', url);
    const link = await WebSocketLink.open(address, listener, manners, '0{"sid"');
    await link.ask('40', '40{');
    return link;
  };
  return {
    async subscribe(topics, _index, listener) {
      const link = await connect(listener);
      await link.ask(`421${JSON.stringify(['subscribe', topics])}`, '431[');
      return link;
    },
    publisherPerTopic: false,
    openPublisher: (_topic, listener) => connect(listener),
    template: (topic, payload = paddedPayload(17 + topic.length)) =>
      frameTemplate(`42["publish","${topic}",${payload}]`),
  };
}

function uploadDialect(url: URL): Dialect {
  return {
    subscribe: ([topic], _index, listener) =>
      EventStreamLink.open(new URL(topic!, url), {}, listener, 'subscribed'),
    ...uploading((topic) => new URL(topic, url), {}),
  };
}

export const relay: Subject = {
  name: 'Relay',
  perMessage:
    "A few lines on Node's `http`, for answers only: writes each request's body to its one reader, chunk by " +
    'chunk as the provider wrote it. No parsing, gathering, auth, ids or history.',
  version: () => `on Node ${process.versions.node}`,
  start: () => run(process.execPath, 'relay.js', uploadDialect),
};

export const plainWs: Subject = {
  name: 'ws',
  perMessage:
    'Parses the JSON for its topic and calls `send` per subscriber with the same bytes. No auth, ids or history.',
  version: () => packageVersion('ws'),
  start: () => run(process.execPath, 'ws.js', relayDialect),
};

export const bun: Subject = {
  name: 'Bun',
  perMessage:
    'Parses the JSON for its topic and hands the same text to the native `publish`. No auth, ids or history.',
  version: () => versionFrom([BUN, '--version'], ADVICE),
  start: () => run(BUN, 'bun.js', relayDialect),
};

export function startSocketIo(environment?: Record<string, string>): Promise<RunningServer> {
  return run(process.execPath, 'socket-io.js', socketIoDialect, environment);
}

export const socketIo: Subject = {
  name: 'Socket.IO',
  perMessage:
    'Decodes the packet, and encodes it once for the room. WebSocket only, with no auth, ids or state recovery.',
  version: () => packageVersion('socket.io'),
  start: startSocketIo,
};
