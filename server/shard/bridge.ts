import type { Logger } from 'pino';
import type { Bridge, BridgeHost } from '../../actors/bridge/bridge.ts';
import { LocalBridge } from '../../actors/bridge/local-bridge.ts';
import { nodeRuntime } from '../../actors/runtime.ts';
import type { ShardSetup } from './control.ts';

/** Chooses a shard's bridge. */
export async function loadBridge(
  { config }: ShardSetup,
  _log: Logger,
): Promise<(host: BridgeHost) => Bridge> {
  return () => new LocalBridge(nodeRuntime, config.limits.idempotencyWindowMs);
}
