import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { SECRET, signToken, userClaims } from './credentials.ts';
import { freePort, launch, versionFrom } from './launch.ts';
import { ringcastDialect, type Deployment, type Use } from './ringcast-dialect.ts';
import type { RunningServer, Subject } from './subject.ts';
import { UNKNOWN_USAGE } from './usage.ts';

export interface Variant extends Use {
  name?: string;
  /** Settings on top of the benchmark's own. */
  environment?: Record<string, string>;
  profiled?: boolean;
}

export const CLI = fileURLToPath(new URL('../../server/cli/main.ts', import.meta.url));
export const PROFILER_FLAGS = ['--import', new URL('profiler.ts', import.meta.url).href];

export const SETTINGS = {
  HOST: '127.0.0.1',
  WORKERS: '1',
  JWT_SECRET: SECRET,
  RATE_LIMIT_SERVICE: '0',
  RATE_LIMIT_USER: '0',
  MAX_CONNECTIONS_PER_USER: '0',
  MAX_CONNECTIONS_PER_ORG: '0',
};

const PER_MESSAGE =
  'Validates the JSON, checks the right to publish, assigns an id and an offset, builds the envelope and keeps ' +
  'it in history. Each subscriber has its own JWT, passes the default rules and joins presence.';

/** Ringcast from this checkout, as `ringcast serve` runs it. */
export function ringcast(variant: Variant = {}): Subject {
  return {
    name: variant.name ?? 'Ringcast',
    perMessage: PER_MESSAGE,
    version: () => versionFrom([process.execPath, CLI, '--version'], 'server/cli/main.ts does not run'),
    async start() {
      const port = await freePort();
      const { child, usage, stop } = await launch({
        command: [process.execPath, ...(variant.profiled ? PROFILER_FLAGS : []), CLI, 'serve'],
        environment: { ...SETTINGS, HTTP_PORT: '0', WS_PORT: String(port), ...variant.environment },
        port,
        ipc: variant.profiled,
      });
      const url = new URL(`http://127.0.0.1:${port}`);
      const serviceToken = await signToken({ sub: 'bench', scope: 'pubsub:service' });
      const userToken = (index: number) => signToken(userClaims(index));
      const dialect = ringcastDialect({ url, serviceToken, userToken }, variant);
      return { url, dialect, usage, stop, profile: variant.profiled ? profilerOf(child) : undefined };
    },
  };
}

/** A Ringcast that is already running somewhere. Its CPU and memory cannot be seen from here. */
export function deployedRingcast(deployment: Deployment, variant: Variant = {}): Subject {
  const dialect = ringcastDialect(deployment, variant);
  return {
    name: variant.name ?? 'Ringcast',
    perMessage: 'Whatever its own settings say.',
    version: () => `at ${deployment.url.host}`,
    start: async () => ({ url: deployment.url, dialect, usage: () => UNKNOWN_USAGE, stop: async () => {} }),
  };
}

export function profilerOf(child: ChildProcess): RunningServer['profile'] {
  const tell = async (pathPrefix: string | null) => {
    child.send({ pathPrefix });
    const [files] = await once(child, 'message', { signal: AbortSignal.timeout(30_000) });
    return files as string[];
  };
  return async (work, pathPrefix) => {
    await tell(null);
    await work();
    return tell(pathPrefix);
  };
}
