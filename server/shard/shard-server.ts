import type { Socket } from 'node:net';
import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { Board } from '../../actors/ring/board.ts';
import { Mesh } from '../../actors/ring/mesh.ts';
import { nodeRuntime } from '../../actors/runtime.ts';
import { Shard } from '../../actors/shard.ts';
import { RingcastError } from '../../core/errors.ts';
import { RateTable } from '../../core/limits/rate-table.ts';
import { Authenticator } from '../../transports/auth/authenticator.ts';
import { Policy } from '../../transports/auth/policy.ts';
import type { Context } from '../../transports/context.ts';
import { FrontDoor } from '../../transports/http/front-door.ts';
import { createUpgrader } from '../../transports/ws/upgrade.ts';
import { createLog } from '../log.ts';
import { startAdmin } from './admin.ts';
import { loadBridge } from './bridge.ts';
import type { Control, ShardSetup } from './control.ts';
import { startDialects } from './dialects.ts';
import { allRoutes } from './routes.ts';

const STOP_GRACE_MS = 1000;

export interface ShardServer {
  control(message: Control): void;
  /** Resolves after a `stop`, and rejects if an actor fails. */
  readonly stopped: Promise<void>;
}

/** Wires one shard to its transports. The same code runs in a thread and, with no workers, in the primary. */
export async function startShardServer(setup: ShardSetup): Promise<ShardServer> {
  const { config, index } = setup;
  const { settings } = config;
  const log = createLog(settings, { shard: index });
  let finish!: () => void;
  let fail!: (error: unknown) => void;
  const stopped = new Promise<void>((resolve, reject) => ([finish, fail] = [resolve, reject]));
  let stopping = false;

  const board = new Board(setup.board);
  const policy = new Policy({
    ...settings,
    rules: config.rules,
    authzTimeoutMs: settings.authzTimeout,
    authzCacheMs: settings.authzCache,
    log,
  });
  const shard = new Shard({
    hostId: config.hostId,
    mesh: new Mesh(index, board, setup.rings),
    rates: new RateTable(setup.rates),
    limits: config.limits,
    access: policy,
    runtime: nodeRuntime,
    createBridge: await loadBridge(setup, log),
    load: loadMeter(),
    fail,
  });
  const authenticator = new Authenticator({
    jwtSecret: settings.jwtSecret,
    jwksUrl: settings.iamJwksUrl,
    issuer: settings.iamUrl,
    audience: settings.jwtAudience,
    apiKeys: settings.apiKeys,
    claimMap: settings.jwtClaims,
    log,
  });
  const context: Context = {
    shard,
    log,
    settings: {
      authTimeoutMs: settings.authTimeout,
      heartbeatTimeoutMs: settings.heartbeatTimeout,
      sseKeepaliveMs: settings.sseKeepalive,
      requestTimeoutMs: settings.requestTimeout,
      maxBatchMessages: settings.maxBatchMessages,
      maxBatchBytes: settings.maxBatchBytes,
      corsOrigins: settings.corsOrigins,
    },
    authenticate: async (token) => admin.unrevoked(await authenticator.authenticate(token)),
    notReady: () =>
      stopping ? 'The server is stopping' : shard.bridge.isReady ? undefined : 'Redis cannot be reached',
  };
  const admin = await startAdmin(context, policy, setup);
  const dialects = await startDialects(context, config);
  const door = new FrontDoor(context, {
    routes: allRoutes([...admin.routes, ...dialects.routes]),
    guard() {},
    upgrade: createUpgrader(context, dialects.recognizers),
  });

  const sockets = new Set<Socket>();
  function forget(this: Socket): void {
    sockets.delete(this);
    board.set(index, 'socketsClosed', board.get(index, 'socketsClosed') + 1);
  }

  async function stop(): Promise<void> {
    stopping = true;
    for (const connection of shard.connections.all())
      connection.close(new RingcastError('unavailable', 'The server is stopping'));
    door.close();
    for (let waitedMs = 0; sockets.size > 0 && waitedMs < STOP_GRACE_MS; waitedMs += 10) await sleep(10);
    for (const socket of sockets) socket.destroy();
    await dialects.close();
    await admin.close();
    await shard.stop();
  }

  shard.start();
  shard.listen();
  return {
    stopped,
    control(message) {
      switch (message.kind) {
        case 'socket':
          sockets.add(message.socket.on('close', forget));
          return door.accept(message.socket);
        case 'peerReplaced':
          return shard.peerReplaced(message.peer, message.rings);
        case 'stop':
          return void stop().then(finish, fail);
        default:
          return message satisfies never;
      }
    },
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
