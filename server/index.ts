import { isIPv6 } from 'node:net';
import { type Development, developmentTokens } from './development.ts';
import { configureHost } from './host-config.ts';
import { createLog } from './log.ts';
import { Certificates } from './primary/certificates.ts';
import { listen } from './primary/listeners.ts';
import { startShards } from './primary/start-shards.ts';
import { shutDown } from './primary/shutdown.ts';
import { type Environment, resolveSettings, type ServerOptions } from './settings/index.ts';
import { warningsFor } from './settings/warnings.ts';

export { topicSegment } from '../core/topic.ts';
export { signToken } from '../auth/sign.ts';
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
  /** Reads the certificate's files now. They are also watched. Absent without TLS. */
  readonly reloadCertificate: (() => void) | undefined;
  /** Drains, then stops. */
  close(): Promise<void>;
}

/** Starts a server. `options` win over `environment`; pass `loadEnvironment()` to have `.env` read too. */
export async function startServer(
  options: ServerOptions = {},
  environment: Environment = process.env,
): Promise<RunningServer> {
  const given = resolveSettings(options, environment);
  const config = configureHost(given, environment);
  const { settings } = config;
  const log = createLog(settings);
  for (const warning of warningsFor(given, config.mode, environment)) log.warn(warning);
  const certificates = Certificates.load(settings, log);
  let stop!: (failure?: { error: unknown }) => void;
  const stopRequest = new Promise<{ error: unknown } | undefined>((resolve) => (stop = resolve));

  const shards = await startShards({
    config,
    log,
    certificate: certificates?.current,
    onFailure(error) {
      log.fatal({ err: error }, 'A shard has failed, and cannot be replaced');
      stop({ error });
    },
  });
  const listeners = await listen(settings, log, (socket) => shards.accept(socket)).catch(
    async (error: unknown) => {
      await shutDown(shards, () => {}, undefined, log);
      throw error;
    },
  );
  certificates?.follow((certificate) => shards.useCertificate(certificate));
  const closed = stopRequest.then(async (failure) => {
    await shutDown(shards, listeners.close, failure ? undefined : config.drain, log);
    certificates?.close();
    if (failure) throw failure.error;
  });

  const { httpPort, wsPort } = listeners;
  const host = reachableHost(settings.host);
  const secure = certificates ? 's' : '';
  const { maxConnections } = config.capacity;
  const { mode, hostId } = config;
  log.info({ httpPort, wsPort, workers: shards.workers, mode, maxConnections, hostId }, 'Listening');
  if (config.mode === 'production' && !certificates && settings.trustedProxies.length === 0)
    log.warn('Every client will get tls_required: set TLS_CERT and TLS_KEY, or TRUSTED_PROXIES');
  if ((settings.maxConnections ?? 0) > maxConnections)
    log.warn({ maxConnections }, 'MAX_CONNECTIONS is more than the limit on open files allows');
  return {
    url: `http${secure}://${host}:${httpPort}`,
    wsUrl: `ws${secure}://${host}:${wsPort}/ws`,
    httpPort,
    wsPort,
    workers: shards.workers,
    development: config.mode === 'development' ? await developmentTokens(settings) : undefined,
    closed,
    reloadCertificate: certificates && (() => certificates.reload()),
    close() {
      stop();
      return closed.catch(() => {});
    },
  };
}

function reachableHost(host: string | undefined): string {
  if (host === undefined || host === '0.0.0.0' || host === '::') return '127.0.0.1';
  return isIPv6(host) ? `[${host}]` : host;
}
