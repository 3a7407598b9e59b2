import { existsSync } from 'node:fs';
import { freePort, launch, versionFrom } from '../servers/launch.ts';
import type { Subject } from '../servers/subject.ts';
import { paddedPayload, type Dialect } from '../wire/dialect.ts';
import { frameTemplate, WebSocketLink } from '../wire/websocket.ts';

const MODULE = '/usr/lib/nginx/modules/ngx_nchan_module.so';
const ADVICE = 'install the nginx and libnginx-mod-nchan packages';

function configuration(port: number): string {
  const temporaryPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path .;`,
  );
  return `
    load_module ${MODULE};
    daemon off;
    pid nginx.pid;
    error_log stderr error;
    worker_processes 1;
    worker_rlimit_nofile 18000;
    events { worker_connections 18000; multi_accept on; }
    http {
      access_log off;
      ${temporaryPaths.join(' ')}
      server {
        listen 127.0.0.1:${port} backlog=4096;
        location = /healthz { return 200; }
        location = /sub { nchan_subscriber websocket; nchan_channel_id $arg_id; nchan_subscriber_first_message newest; }
        location = /pub { nchan_publisher websocket; nchan_channel_id $arg_id; }
      }
    }
  `;
}

function nchanDialect(url: URL): Dialect {
  return {
    subscribe: ([topic], _index, listener) => WebSocketLink.open(new URL(`/sub?id=${topic}`, url), listener),
    publisherPerTopic: true,
    openPublisher: (topic, listener) => WebSocketLink.open(new URL(`/pub?id=${topic}`, url), listener),
    template: (_topic, payload = paddedPayload(0)) => frameTemplate(payload),
  };
}

export const nchan: Subject = {
  name: 'Nchan',
  perMessage:
    'Assigns an id, keeps the last 10 messages (its default), forwards opaque bytes and acknowledges. No auth. ' +
    'A publishing WebSocket serves one channel, so there is one per topic.',
  version() {
    if (!existsSync(MODULE)) throw new Error(ADVICE);
    const nginx = versionFrom(['nginx', '-v'], ADVICE);
    try {
      return `${versionFrom(['dpkg-query', '-W', 'libnginx-mod-nchan'], ADVICE)} on nginx ${nginx}`;
    } catch {
      return `on nginx ${nginx}`;
    }
  },
  async start() {
    const port = await freePort();
    const { usage, stop } = await launch({
      command: ['nginx', '-p', './', '-c', 'nginx.conf'],
      files: { 'nginx.conf': configuration(port) },
      port,
    });
    const url = new URL(`ws://127.0.0.1:${port}`);
    return { url, dialect: nchanDialect(url), usage, stop };
  },
};
