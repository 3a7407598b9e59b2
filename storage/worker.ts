import { parentPort, workerData } from 'node:worker_threads';
import type { Command, Outcome, StoragePlan } from './protocol.ts';
import type { Store } from './store.ts';

const primary = parentPort!;

async function open(): Promise<void> {
  await import('node:sqlite').catch(() => {
    throw new Error(`Node ${process.versions.node} has no SQLite here; it comes with Node 22.13 and later`);
  });
  const { Store } = await import('./store.ts');
  const store = new Store(workerData as StoragePlan);
  primary.on('message', (command: Command) => obey(store, command));
}

function obey(store: Store, command: Command): void {
  switch (command.kind) {
    case 'attach':
      return store.attach(command.shard, command.port);
    case 'begin':
      return void answer(() => store.begin());
    case 'close':
      return void answer(() => store.close());
    default:
      return command satisfies never;
  }
}

async function answer(task: () => unknown): Promise<void> {
  let outcome: Outcome = {};
  try {
    await task();
  } catch (error) {
    outcome = { failure: (error as Error).message };
  }
  primary.postMessage(outcome);
}

await answer(open);
