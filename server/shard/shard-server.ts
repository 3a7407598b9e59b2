import type { Socket } from 'node:net';
import { availableParallelism } from 'node:os';
import { performance } from 'node:perf_hooks';
import type { Logger } from 'pino';
import { Board } from '../../actors/ring/board.ts';
import { Mesh } from '../../actors/ring/mesh.ts';
import { nodeRuntime } from '../../actors/runtime.ts';
import { Shard } from '../../actors/shard.ts';
import { WORK_MS } from '../../actors/turns.ts';
import { RateTable } from '../../core/limits/rate-table.ts';
import { Authenticator } from '../../auth/authenticator.ts';
import { Policy } from '../../auth/policy.ts';
import type { Context, TransportSettings } from '../../transports/context.ts';
import { HttpServer } from '../../transports/http/http-server.ts';
import { createGuard } from '../../transports/http/guard.ts';
import { PipeLinks } from '../../transports/pipe-link/pipe-link.ts';
import { UserRequests } from '../../transports/http/user-requests.ts';
import { carrierOf } from '../../transports/http/wire/tls.ts';
import { createUpgrader } from '../../transports/ws/upgrade.ts';
import { createLog } from '../log.ts';
import type { Settings } from '../settings/index.ts';
import { startAdmin } from './admin.ts';
import { loadBridge } from './bridge.ts';
import type { Control, ShardSetup, Stage } from './control.ts';
import { startDialects } from './dialects.ts';
import { closeSockets, drain, stopping } from './drain.ts';
import { LoadShedder } from './load-shedder.ts';
import { createSocketLimiter, inputBudgetOf } from './input-limits.ts';
import { allRoutes } from './routes.ts';

export interface ShardServer {
  /** Takes a socket that nothing has been read from. */
  accept(socket: Socket): void;
  control(message: Exclude<Control, { kind: 'socket' | 'stage' }>): void;
  /** Goes through one stage of a stop. */
  enter(stage: Stage): Promise<void>;
}

/**
 * Wires one shard to its transports. The same code runs in a thread and, with no workers, in the primary.
 * `fail` is called when an actor has thrown.
 */
export async function startShardServer(
  setup: ShardSetup,
  fail: (error: unknown) => void,
): Promise<ShardServer> {
  const { config, certificate } = setup;
  const { settings } = config;
  const log = createLog(settings, { shard: setup.index });
  const policy: Policy = new Policy({
    ...settings,
    rules: config.rules,
    authzTimeoutMs: settings.authzTimeout,
    authzCacheMs: settings.authzCache,
    log,
    turn: (tenant) => shard.turns.take(tenant, WORK_MS.inquiry),
    revocationOf: (identity) => admin.revoker.revocationOf(identity),
  });
  const { shard, shedder } = await createShard(setup, policy, log, fail);
  const authenticator = createAuthenticator(settings, log);
  const context: Context = {
    shard,
    log,
    settings: transportSettingsOf(settings),
    inputBudget: inputBudgetOf(config, shard.board.shardCount),
    userRequests: new UserRequests(),
    async authenticate(token, socket, graceMs) {
      const identity = admin.revoker.check(await authenticator.authenticate(token, graceMs));
      if (socket) limiter.recognize(carrierOf(socket));
      return identity;
    },
    unrevoked: (identity) => admin.revoker.check(identity),
    notReady: () =>
      shedder.isDraining ? stopping().message : shard.bridge.isReady ? undefined : 'Redis cannot be reached',
  };
  const admin = await startAdmin(context, policy, setup);
  const dialects = await startDialects(context, config);
  const pipeLinks = new PipeLinks(context);
  const http = new HttpServer(context, {
    routes: allRoutes([...admin.routes, ...dialects.routes]),
    guard: createGuard({
      requiresTls: config.mode === 'production' || certificate !== undefined,
      trustedProxies: settings.trustedProxies.flat(),
      corsOrigins: settings.corsOrigins,
    }),
    certificate,
    upgrade: createUpgrader(context, dialects, (socket, head) => pipeLinks.accept(socket, head)),
  });
  const limiter = createSocketLimiter(context, config, http);

  await shard.bridge.restore?.((topic) => shard.topics.actor(topic).follow());
  shard.start();
  shard.listen();
  return {
    accept: (socket) => limiter.arrive(socket),
    control(message) {
      switch (message.kind) {
        case 'peerReplaced':
          return shard.peerReplaced(message.peer, message.rings);
        case 'certificate':
          return http.useCertificate(message.certificate);
        case 'bulletins':
          return message.bulletins.forEach((bulletin) => void shard.bulletins.receive(bulletin));
        default:
          return message satisfies never;
      }
    },
    async enter(stage) {
      shedder.isDraining = true;
      http.endKeepAlive();
      pipeLinks.handOver(stopping());
      if (stage === 'drain') return drain(shard, config.drain);
      if (stage === 'close')
        return dialects.close().then(() => closeSockets(shard, http, limiter, config.drain));
      await shard.stop();
      await admin.close();
    },
  };
}

async function createShard(
  setup: ShardSetup,
  access: Policy,
  log: Logger,
  fail: (error: unknown) => void,
): Promise<{ shard: Shard; shedder: LoadShedder }> {
  const { config, index } = setup;
  const board = new Board(setup.board);
  const rates = new RateTable(setup.rates);
  const backoffMs = (tenant: string): number => shard.turns.backoffMs(tenant);
  const shedder = new LoadShedder({ board, rates, runtime: nodeRuntime, backoffMs }, config);
  const shard: Shard = new Shard({
    hostId: config.hostId,
    mesh: new Mesh(index, board, setup.rings),
    rates,
    admission: shedder,
    limits: config.limits,
    access,
    runtime: nodeRuntime,
    createBridge: await loadBridge(setup, log),
    load: loadMeter(),
    coreShare: Math.min(1, availableParallelism() / board.shardCount),
    fail,
  });
  shard.producers.onPipes = (count) => board.set(index, 'pipes', count);
  shard.observer.faulted = (err) => log.error({ err }, 'A connection failed unexpectedly, and was closed');
  return { shard, shedder };
}

function createAuthenticator(settings: Settings, log: Logger): Authenticator {
  return new Authenticator({
    jwtSecret: settings.jwtSecret,
    jwksUrl: settings.iamJwksUrl,
    issuer: settings.iamUrl,
    audience: settings.jwtAudience,
    apiKeys: settings.apiKeys,
    claimMap: settings.jwtClaims,
    scopes: settings,
    log,
  });
}

function transportSettingsOf(settings: Settings): TransportSettings {
  return {
    authTimeoutMs: settings.authTimeout,
    heartbeatTimeoutMs: settings.heartbeatTimeout,
    sseKeepaliveMs: settings.sseKeepalive,
    requestTimeoutMs: settings.requestTimeout,
    keepAliveTimeoutMs: settings.keepAliveTimeout,
    maxBatchMessages: settings.maxBatchMessages,
    maxBatchBytes: settings.maxBatchBytes,
    passSecret: settings.jwtSecret,
    corsOrigins: settings.corsOrigins,
  };
}

/** The share of time that the thread was busy since it was last asked, over half a second at least. */
function loadMeter(): () => number {
  let since = performance.eventLoopUtilization();
  return () => {
    const { idle, active, utilization } = performance.eventLoopUtilization(since);
    if (idle + active > 500) since = performance.eventLoopUtilization();
    return utilization || 0;
  };
}
