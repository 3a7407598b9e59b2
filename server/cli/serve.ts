import { constants } from 'node:os';
import { Command, Option } from 'commander';
import { capacityOf } from '../capacity.ts';
import { loadEnvironment, resolveSettings, SETTINGS } from '../settings/index.ts';
import { developmentBanner } from './banner.ts';
import { shareDevelopmentKey } from './development-file.ts';
import { keepPrimaryHeapSmall, tuneShardHeaps } from './heap-flags.ts';

/** npm passes on a Ctrl-C that the terminal has also sent here, so one key press can arrive twice. */
const ECHO_WINDOW_MS = 500;

export function serveCommand(): Command {
  const command = new Command('serve')
    .summary('run the server')
    .description('Run the server. A flag wins over its environment variable, and that over the .env file.');
  const flags = Object.entries(SETTINGS).map(([key, setting]) => {
    const fallback = setting.default ? `, default: ${setting.default}` : '';
    const flag = `--${setting.env.toLowerCase().replaceAll('_', '-')} <value>`;
    const option = new Option(flag, `${setting.description} (${setting.env}${fallback})`);
    command.addOption(option);
    return { key, attribute: option.attributeName() };
  });
  return command.action((given: Record<string, string>) => {
    const named = flags.filter(({ attribute }) => attribute in given);
    return serve(Object.fromEntries(named.map(({ key, attribute }) => [key, given[attribute]!])));
  });
}

async function serve(options: Record<string, string>): Promise<void> {
  const stopRequested = stopSignal();
  // Loaded here, so that the other commands start without the server's code.
  const { startServer } = await import('../index.ts');
  const environment = loadEnvironment();
  tuneShardHeaps(capacityOf(resolveSettings(options, environment)));
  const server = await startServer(options, environment);
  if (server.workers > 0) keepPrimaryHeapSmall();
  // Without TLS, SIGHUP keeps its meaning: the terminal has gone.
  if (server.reloadCertificate) process.on('SIGHUP', server.reloadCertificate);
  if (server.development) {
    const key = {
      secret: server.development.jwtSecret,
      issuer: environment.IAM_URL,
      audience: environment.JWT_AUDIENCE,
    };
    for (const port of new Set([server.httpPort, server.wsPort])) shareDevelopmentKey(port, key);
    console.log(developmentBanner(server.url, server.wsUrl, server.development));
  }
  await Promise.race([server.closed, stopRequested.then(() => server.close())]);
}

/** Resolves at the first SIGINT or SIGTERM. A later one ends the process without waiting. */
function stopSignal(): Promise<void> {
  let firstAtMs: number | undefined;
  return new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM'] as const) {
      process.on(signal, () => {
        firstAtMs ??= performance.now();
        if (performance.now() - firstAtMs > ECHO_WINDOW_MS) process.exit(128 + constants.signals[signal]);
        resolve();
      });
    }
  });
}
