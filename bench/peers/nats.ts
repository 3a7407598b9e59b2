import { freePort, launch, versionFrom } from '../servers/launch.ts';
import type { Subject } from '../servers/subject.ts';
import { paddedPayload, type Dialect } from '../wire/dialect.ts';
import type { LinkListener } from '../wire/link.ts';
import { frameTemplate, WebSocketLink } from '../wire/websocket.ts';

function configuration(port: number): string {
  return `
    listen: "127.0.0.1:-1"
    websocket { listen: "127.0.0.1:${port}", no_tls: true, compression: false }
  `;
}

function natsDialect(url: URL): Dialect {
  const manners = {
    answer: (text: string) => (text.includes('PING') ? 'PONG\r\n' : undefined),
    refusal: /^-ERR/m,
  };
  const connect = async (commands: string[], listener: LinkListener) => {
    const link = await WebSocketLink.open(url, listener, manners, 'INFO ');
    await link.ask(
      ['CONNECT {"verbose":false,"pedantic":false}', ...commands, 'PING', ''].join('\r\n'),
      'PONG',
    );
    return link;
  };
  return {
    subscribe: (topics, _index, listener) =>
      connect(
        topics.map((topic, id) => `SUB ${topic} ${id}`),
        listener,
      ),
    publisherPerTopic: false,
    openPublisher: (_topic, listener) => connect([], listener),
    template: (topic, payload = paddedPayload(14 + topic.length)) =>
      frameTemplate(`PUB ${topic} ${payload.length}\r\n${payload}\r\n`),
  };
}

export const nats: Subject = {
  name: 'NATS',
  perMessage:
    'Core NATS over WebSocket: matches the subject and forwards opaque bytes. No auth, ids or JetStream.',
  version: () => versionFrom(['nats-server', '-v'], 'install the nats-server package'),
  async start() {
    const port = await freePort();
    const { usage, stop } = await launch({
      command: ['nats-server', '-c', 'nats.conf'],
      files: { 'nats.conf': configuration(port) },
      port,
    });
    const url = new URL(`ws://127.0.0.1:${port}`);
    return { url, dialect: natsDialect(url), usage, stop };
  },
};
