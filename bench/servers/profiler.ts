// Loaded into Ringcast by --profile. One message from the harness starts the profiles; the next saves them.
import { writeFileSync } from 'node:fs';
import { startCpuProfile } from 'node:v8';
import { isMainThread, type Worker } from 'node:worker_threads';

const workers = new Set<Worker>();
let recordings: { stop(): string | Promise<string> }[] = [];

async function start(): Promise<string[]> {
  // With WORKERS=0 the shard runs on the main thread.
  recordings = workers.size
    ? await Promise.all([...workers].map((worker) => worker.startCpuProfile()))
    : [startCpuProfile()];
  return [];
}

/** V8 writes the source of a regular expression into the JSON as it is. */
function escapeNames(profile: string): string {
  return profile.replace(/(?<="functionName":)"(RegExp: .*?)"(?=,"\w+":)/g, (_, name) =>
    JSON.stringify(name),
  );
}

function save(pathPrefix: string): Promise<string[]> {
  return Promise.all(
    recordings.map(async (recording, shard) => {
      const path = `${pathPrefix}-shard${shard}.cpuprofile`;
      writeFileSync(path, escapeNames(await recording.stop()));
      return path;
    }),
  );
}

if (isMainThread) {
  process.on('worker', (worker) => workers.add(worker.once('exit', () => workers.delete(worker))));
  process.on('message', async ({ pathPrefix }: { pathPrefix: string | null }) => {
    process.send!(await (pathPrefix === null ? start() : save(pathPrefix)));
  });
}
