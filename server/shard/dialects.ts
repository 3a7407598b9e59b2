import type { Context } from '../../transports/context.ts';
import { executeRoutes } from '../../transports/dialects/agent-platform/execute-route.ts';
import {
  agentPlatformRecognizer,
  PlatformProtocol,
} from '../../transports/dialects/agent-platform/protocol.ts';
import { eventBusRoutes } from '../../transports/dialects/event-bus/routes.ts';
import { eventChannelsRoutes } from '../../transports/dialects/event-channels/routes.ts';
import type { DialectName } from '../../transports/dialects/names.ts';
import { spacesRoutes } from '../../transports/dialects/spaces/routes.ts';
import type { Route } from '../../transports/http/route.ts';
import type { Ingress } from '../../transports/ingress/ingress.ts';
import { markerRoutes } from '../../transports/rest/markers.ts';
import { runRoutes } from '../../transports/runs/routes.ts';
import type { RunSettings } from '../../transports/runs/run.ts';
import { Runs } from '../../transports/runs/runs.ts';
import type { Session } from '../../transports/ws/session.ts';
import type { SocketDialects } from '../../transports/ws/upgrade.ts';
import type { HostConfig } from '../host-config.ts';
import type { Settings } from '../settings/index.ts';

export interface Dialects extends SocketDialects {
  readonly routes: readonly Route[];
  close(): Promise<void>;
}

/** Starts the dialects that are turned on, and what they share with the native protocol. */
export async function startDialects(context: Context, { settings }: HostConfig): Promise<Dialects> {
  const { dialects = [] } = settings;
  const runs = new Runs(context, runSettingsOf(settings));
  const platformLimits = {
    maxPerUser: settings.agentPlatformMaxPerUser,
    maxPerOrg: settings.agentPlatformMaxPerOrg,
    maxFrameBytes: settings.agentPlatformMaxFrameBytes,
    idleTimeoutMs: settings.agentPlatformIdleTimeout,
  };
  const routes: Record<DialectName, Route[]> = {
    'event-bus': eventBusRoutes,
    'agent-platform': executeRoutes(runs, platformLimits),
    spaces: spacesRoutes(runs, settings.spacesVisibleTools),
    'event-channels': eventChannelsRoutes(runs),
  };
  const hasPlatform = dialects.includes('agent-platform');
  const createPlatform = (session: Session) => new PlatformProtocol(session, runs, platformLimits);
  const ingress = await startIngress(context, settings);
  return {
    routes: [...runRoutes(runs), ...markerRoutes, ...dialects.flatMap((name) => routes[name])],
    recognizers: hasPlatform ? [agentPlatformRecognizer(createPlatform)] : [],
    protocols: new Map(hasPlatform ? [['agent-platform', createPlatform]] : []),
    async close() {
      await Promise.all([runs.close(), ingress?.close()]);
    },
  };
}

function runSettingsOf(settings: Settings): RunSettings {
  const { agentUrl: url, agentSecret: secret } = settings;
  return {
    backend: url === undefined ? undefined : { url, secret: secret! },
    answerTimeoutMs: settings.agentTimeout,
    timeoutMs: settings.runTimeout,
    maxPerUser: settings.maxRunsPerUser,
  };
}

/** One shard listens for the host. The import is late, since it loads ioredis. */
async function startIngress(context: Context, settings: Settings): Promise<Ingress | undefined> {
  const { redisIngress: mappings, redisIngressUrl, redisPrefix: prefix } = settings;
  if (mappings.length === 0 || context.shard.index !== 0) return undefined;
  const { Ingress } = await import('../../transports/ingress/ingress.ts');
  const access = { ...settings, redisUrl: redisIngressUrl! };
  return Ingress.start(context, { mappings, prefix, access, hasPeers: settings.redisUrl !== undefined });
}
