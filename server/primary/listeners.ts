import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import type { Logger } from 'pino';
import { SettingError, type Settings } from '../settings/index.ts';

/** Connections that the kernel may queue, up to its own `somaxconn`: enough for a reconnect storm. */
const BACKLOG = 8192;
const TCP_KEEPALIVE_MS = 30_000;

export interface Listeners {
  readonly httpPort: number;
  readonly wsPort: number;
  /** Stops accepting. Connections that were accepted stay. */
  close(): void;
}

/** Listens on both ports. Sockets are handed on unread, which is what lets them move to a thread. */
export async function listen(
  settings: Settings,
  log: Logger,
  accept: (socket: Socket) => void,
): Promise<Listeners> {
  const servers: Server[] = [];
  const close = (): void => servers.forEach((server) => server.close());

  async function open(name: string, port: number): Promise<number> {
    const options = {
      pauseOnConnect: true,
      allowHalfOpen: true,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: TCP_KEEPALIVE_MS,
    };
    const server = createServer(options, accept);
    servers.push(server);
    await once(server.listen({ host: settings.host, port, backlog: BACKLOG }), 'listening').catch(
      (error: NodeJS.ErrnoException) => {
        close();
        const isHost = error.code === 'EADDRNOTAVAIL' || error.syscall === 'getaddrinfo';
        const cause =
          error.code === 'EADDRINUSE' ? 'the port is in use' : `cannot listen there (${error.code})`;
        throw new SettingError(`${isHost ? `HOST=${settings.host}` : `${name}=${port}`}: ${cause}`);
      },
    );
    server.on('error', (error) => log.warn({ err: error }, 'A connection could not be accepted'));
    return (server.address() as AddressInfo).port;
  }

  const httpPort = await open('HTTP_PORT', settings.httpPort);
  const wsPort = settings.wsPort === httpPort ? httpPort : await open('WS_PORT', settings.wsPort);
  return { httpPort, wsPort, close };
}
