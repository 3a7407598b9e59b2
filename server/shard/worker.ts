import type { MessagePort } from 'node:worker_threads';
import type { Control, Report, ShardPlan, ShardSetup } from './control.ts';
import { startShardServer } from './shard-server.ts';
import { adoptSocket } from './socket-transfer.ts';

export interface ShardTask {
  readonly plan: ShardPlan;
  readonly port: MessagePort;
}

/** piscina's task: it lasts as long as the shard does. */
export default async function runShard({ plan, port }: ShardTask): Promise<void> {
  const report = (message: Report): void => port.postMessage(message);
  const setup = { ...plan, keep: (bulletin) => report({ kind: 'keep', bulletin }) } satisfies ShardSetup;
  const server = await startShardServer(setup, crash).catch(crash);
  await new Promise<void>((resolve) => {
    // This listener also keeps the thread alive, which `Atomics.waitAsync` would not.
    port.on('message', (message: Control) => {
      if (message.kind === 'socket') return server.accept(adoptSocket(message.sent));
      if (message.kind !== 'stage') return server.control(message);
      const { stage } = message;
      server.enter(stage).then(() => (stage === 'stop' ? resolve() : report({ kind: 'done', stage })), crash);
    });
    report({ kind: 'done', stage: 'start' });
  });
}

/** Thrown outside the task, an error ends the thread, and with it the sockets and timers of the failed shard. */
function crash(error: unknown): Promise<never> {
  process.nextTick(() => {
    throw error;
  });
  return new Promise(() => {});
}
