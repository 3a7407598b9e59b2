// `npm run overload [flood…]`: fails unless a server survives each flood in 512 MB, with its first readers whole.
import { spawnSync } from 'node:child_process';
import { constants, setPriority } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { divideCores } from '../servers/cores.ts';
import { type Flood, FLOODS } from './floods.ts';
import { Target } from './target.ts';
import { startWitness } from './witness.ts';

const RECOVERY_TIMEOUT_MS = 15_000;

async function recovers(target: Target): Promise<boolean> {
  for (
    const deadline = AbortSignal.timeout(RECOVERY_TIMEOUT_MS);
    !deadline.aborted && !target.fault;
    await sleep(100)
  ) {
    const socket = await target.connect(target.token);
    socket?.terminate();
    if (socket && (await target.call('POST', '/v1/topics/after/messages', { data: 1 })).status === 200)
      return true;
  }
  return false;
}

async function survives(name: string, { openFiles, run }: Flood): Promise<boolean> {
  divideCores();
  const target = await Target.start({}, openFiles);
  const endWatch = await startWitness(target.port, target.token);
  // On Linux this lowers one thread alone, so the readers' delay is the server's doing and not the flood's.
  setPriority(constants.priority.PRIORITY_LOW);
  const load = await run(target);
  const recovered = await recovers(target);
  const witness = await endWatch();
  const { fault, peakMb } = target;
  await target.stop();
  const passed = recovered && witness.lost === 0 && fault === undefined;
  console.log(
    name,
    passed ? 'passed' : 'FAILED',
    JSON.stringify({ peakMb: Math.round(peakMb), load, witness, recovered, fault }),
  );
  return passed;
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(FLOODS);
if (!names.every((name) => Object.hasOwn(FLOODS, name)))
  throw new Error(`The floods are ${Object.keys(FLOODS).join(', ')}`);
// A priority cannot be raised again, so each flood has a process of its own.
if (names.length === 1) process.exit((await survives(names[0]!, FLOODS[names[0]!]!)) ? 0 : 1);
for (const name of names) {
  const { status } = spawnSync(process.execPath, [import.meta.filename, name], { stdio: 'inherit' });
  if (status !== 0) process.exitCode = 1;
}
