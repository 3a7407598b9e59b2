import assert from 'node:assert/strict';
import { cpus } from 'node:os';
import { answerOf, type Answer } from './answer.ts';
import { StreamRig } from './rig.ts';

/** What a long answer costs: to join, to hold, and in time. Exits with 1 if a figure passes its bound. */

const TOKEN_COUNT = 32_000;
const HELD_ANSWERS = 60;
const TIMED_RUNS = 7;
const WARM_UP_RUNS = 3;

type Figure = [name: string, value: number, bound: number];

async function joining(rig: StreamRig, answer: Answer): Promise<Figure[]> {
  const piped = rig.pipe(answer);
  await piped.arrived();
  const open = await rig.join(piped.topic, answer);
  await piped.end();
  const ended = await rig.join(piped.topic, answer);
  return Object.entries({ open, ended }).flatMap(([state, { messages, sizeBytes }]): Figure[] => [
    [`Messages to join, ${state}`, messages, 10],
    [`Bytes to join / text, ${state}`, sizeBytes / answer.textBytes, 2.5],
  ]);
}

/** Many answers at once, so that the heap's own drift is small beside them. */
async function holding(rig: StreamRig, answer: Answer): Promise<Figure[]> {
  const before = await rig.read();
  const perTextByte = async () =>
    ((await rig.read()).heldBytes - before.heldBytes) / HELD_ANSWERS / answer.textBytes;
  const all = Array.from({ length: HELD_ANSWERS }, () => rig.pipe(answer));
  for (const piped of all) await piped.arrived();
  const open = await perTextByte();
  for (const piped of all) await piped.end();
  const ended = await perTextByte();
  assert.ok(Math.min(open, ended) >= 1, 'Less than the text itself: the heap drifted, so run this again');
  return [
    ['Memory held / text, open', open, 4],
    ['Memory held / text, ended', ended, 4],
  ];
}

async function growth(rig: StreamRig, answer: Answer): Promise<Figure[]> {
  const longer = answerOf(TOKEN_COUNT * 10);
  const [shortRuns, longRuns]: [number[], number[]] = [[], []];
  for (let run = 0; run < TIMED_RUNS; run++) {
    shortRuns.push(await pipeAndJoinMs(rig, answer));
    longRuns.push(await pipeAndJoinMs(rig, longer));
  }
  const [shortMs, longMs] = [median(shortRuns), median(longRuns)];
  return [
    [
      `Time for ten times the tokens (${longMs.toFixed(0)} ms / ${shortMs.toFixed(0)} ms)`,
      longMs / shortMs,
      12,
    ],
  ];
}

async function pipeAndJoinMs(rig: StreamRig, answer: Answer): Promise<number> {
  const startedAt = performance.now();
  const piped = rig.pipe(answer);
  await piped.end();
  await rig.join(piped.topic, answer);
  return performance.now() - startedAt;
}

function median(values: number[]): number {
  return values.toSorted((one, other) => one - other)[values.length >> 1]!;
}

/** Each measurement has a server of its own, so that none is credited with freeing another's garbage. */
async function onWarmServer(measure: typeof joining, answer: Answer): Promise<Figure[]> {
  const rig = await StreamRig.start();
  try {
    for (let run = 0; run < WARM_UP_RUNS; run++) await joining(rig, answer);
    return await measure(rig, answer);
  } finally {
    rig.stop();
  }
}

const answer = answerOf(TOKEN_COUNT);
console.log(
  `${TOKEN_COUNT} tokens, ${answer.textBytes} bytes of text. Node ${process.version}, ${cpus()[0]?.model}\n`,
);
for (const measure of [joining, holding, growth]) {
  for (const [name, value, bound] of await onWarmServer(measure, answer)) {
    console.log(
      `${name.padEnd(56)}${String(Number(value.toFixed(2))).padStart(6)}  ${value <= bound ? 'within' : 'PAST'} ${bound}`,
    );
    if (value > bound) process.exitCode = 1;
  }
}
