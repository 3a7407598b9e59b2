import { SECRET, signToken, userClaims } from '../servers/credentials.ts';
import { freePort, launch, versionFrom } from '../servers/launch.ts';
import type { RunningServer, Subject } from '../servers/subject.ts';
import { paddedPayload, type Dialect } from '../wire/dialect.ts';
import type { LinkListener } from '../wire/link.ts';
import { frameTemplate, WebSocketLink } from '../wire/websocket.ts';

/** It finishes one connection's publish before it reads the next, so a single one would wait on Redis. */
const PUBLISHERS_ON_REDIS = 64;

function configuration(port: number, redisUrl: string | undefined): string {
  const history = redisUrl ? { history_size: 100, history_ttl: '3600s' } : {};
  return JSON.stringify({
    http_server: { address: '127.0.0.1', port },
    usage_stats: { disabled: true },
    engine: redisUrl ? { type: 'redis', redis: { address: redisUrl } } : { type: 'memory' },
    log: { level: 'error' },
    websocket: { use_write_buffer_pool: true },
    // A ping can share a frame with messages, where the generator would not see it; none falls within a run.
    client: { token: { hmac_secret_key: SECRET }, ping_interval: '300s' },
    channel: {
      without_namespace: { allow_subscribe_for_client: true, allow_publish_for_client: true, ...history },
    },
  });
}

function centrifugoDialect(url: URL): Dialect {
  const connect = async (token: string, listener: LinkListener) => {
    const link = await WebSocketLink.open(url, listener, { refusal: /"error":/ });
    await link.ask(JSON.stringify({ id: 1, connect: { token } }), '"connect"');
    return link;
  };
  return {
    async subscribe(topics, index, listener) {
      const link = await connect(await signToken(userClaims(index)), listener);
      for (const channel of topics)
        await link.ask(JSON.stringify({ id: 2, subscribe: { channel } }), '"subscribe"');
      return link;
    },
    publisherPerTopic: false,
    openPublisher: async (_topic, listener) => connect(await signToken({ sub: 'bench' }), listener),
    template: (topic, payload = paddedPayload(111 + topic.length)) =>
      frameTemplate(`{"id":3,"publish":{"channel":"${topic}","data":${payload}}}`),
  };
}

export async function startCentrifugo(redisUrl?: string): Promise<RunningServer> {
  const port = await freePort();
  const { usage, stop } = await launch({
    command: ['centrifugo', '--config', 'config.json'],
    files: { 'config.json': configuration(port, redisUrl) },
    port,
  });
  const url = new URL(`ws://127.0.0.1:${port}/connection/websocket`);
  const publishers = redisUrl ? PUBLISHERS_ON_REDIS : 1;
  return { url, dialect: { ...centrifugoDialect(url), publishers }, usage, stop };
}

export const centrifugo: Subject = {
  name: 'Centrifugo',
  perMessage:
    'JSON protocol and memory engine: checks the right to publish, adds the sender, encodes once and acknowledges. ' +
    'Each subscriber has its own JWT. History, recovery and presence are off, except that on two hosts ' +
    'its Redis engine keeps 100 messages of history.',
  version: () => versionFrom(['centrifugo', 'version'], 'put a `centrifugo` binary (version 6) on the PATH'),
  start: () => startCentrifugo(),
};
