import { isIPv6 } from 'node:net';
import { type Development, developmentTokens } from './development.ts';
import { configureHost } from './host-config.ts';
import { createLog } from './log.ts';
import { listen } from './primary/listeners.ts';
import { startShards } from './primary/shards.ts';
import { type Environment, resolveSettings, type ServerOptions } from './settings/index.ts';

export { topicSegment } from '../core/topic.ts';
export { signToken } from '../transports/auth/sign.ts';
export { loadEnvironment, type ServerOptions, SettingError } from './settings/index.ts';

export interface RunningServer {
  /** The base of REST and SSE, such as `http://127.0.0.1:8056`. */
  readonly url: string;
  readonly wsUrl: string;
  readonly httpPort: number;
  readonly wsPort: number;
  /** Shard threads; 0 when the one shard runs in this thread. */
  readonly workers: number;
  /** Present when no key is configured. */
  readonly development: Development | undefined;
  /** Resolves when the server has stopped, and rejects if a fault stopped it. */
  readonly closed: Promise<void>;
  close(): Promise<void>;
}

/** Starts a server. `options` win over `environment`; pass `loadEnvironment()` to have `.env` read too. */
export async function startServer(
  options: ServerOptions = {},
  environment: Environment = process.env,
): Promise<RunningServer> {
  const config = configureHost(resolveSettings(options, environment), environment);
  const { settings } = config;
  const log = createLog(settings);
  let settle!: (outcome: Promise<void>) => void;
  const closed = new Promise<void>((resolve) => (settle = resolve));
  let closing: Promise<void> | undefined;

  const shards = await startShards(config, log, (error) => {
    log.fatal({ err: error }, 'The shard has failed');
    settle(stop().then(() => Promise.reject(error)));
  });
  const listeners = await listen(settings, log, (socket) => shards.accept(socket)).catch(
    async (error: unknown) => {
      await shards.stop();
      throw error;
    },
  );

  function stop(): Promise<void> {
    listeners.close();
    return (closing ??= shards.stop().then(() => log.info('Stopped')));
  }

  const { httpPort, wsPort } = listeners;
  const host = reachableHost(settings.host);
  log.info({ httpPort, wsPort, workers: shards.workers, mode: config.mode }, 'Listening');
  return {
    url: `http://${host}:${httpPort}`,
    wsUrl: `ws://${host}:${wsPort}/ws`,
    httpPort,
    wsPort,
    workers: shards.workers,
    development: config.mode === 'development' ? await developmentTokens(settings) : undefined,
    closed,
    close() {
      settle(stop());
      return stop();
    },
  };
}

function reachableHost(host: string | undefined): string {
  if (host === undefined || host === '0.0.0.0' || host === '::') return '127.0.0.1';
  return isIPv6(host) ? `[${host}]` : host;
}
