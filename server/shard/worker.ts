import type { MessagePort } from 'node:worker_threads';
import type { Control, ShardSetup } from './control.ts';
import { startShardServer } from './shard-server.ts';

export interface ShardTask {
  readonly setup: ShardSetup;
  readonly port: MessagePort;
}

/** piscina's task: it lasts as long as the shard does. */
export default async function runShard({ setup, port }: ShardTask): Promise<void> {
  const server = await startShardServer(setup);
  // This listener also keeps the thread alive, which `Atomics.waitAsync` would not.
  port.on('message', (message: Control) => server.control(message));
  port.postMessage('ready');
  await server.stopped.catch((error: unknown) => {
    // Thrown outside the task, this ends the thread, and with it the sockets and timers of the failed shard.
    setImmediate(() => {
      throw error;
    });
    return new Promise(() => {});
  });
  port.close();
}
