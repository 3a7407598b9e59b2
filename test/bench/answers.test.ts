import assert from 'node:assert/strict';
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { AnswerGenerator } from '../../bench/load/answer-generator.ts';
import { Gatherer } from '../../bench/load/gatherer.ts';
import { Rig } from '../../bench/load/rig.ts';
import { faultsOf } from '../../bench/load/step.ts';
import { plainWs, relay } from '../../bench/peers/scripted.ts';
import { withFigures } from '../../bench/report/page.ts';
import { verdicts } from '../../bench/report/targets.ts';
import { ringcast } from '../../bench/servers/ringcast.ts';

const runOf = (...samples) => ({
  date: '2030-01-02T00:00:00Z',
  machine: { cpu: 'a CPU', cores: 2, memoryBytes: 2 ** 30, system: 'Linux', node: '26', pinned: true },
  method: { repeats: 1, stepSeconds: 1, environment: {} },
  samples: samples.map(([workload, subject, values]) => ({ workload, subject, values })),
  servers: [{ name: 'Bun', version: '2', perMessage: 'New.' }],
  skipped: [],
  problems: [],
});
const outcome = (run, target) => verdicts(run).find((verdict) => verdict.target.startsWith(target)).outcome;

test('tokens gather in twos, for 30 to 40 ms, and the answers take turns', () => {
  const [answers, writes] = [4, []];
  let dueNumber = 0;
  const write = (answer, first, stride, count) => writes.push({ answer, first, stride, count, dueNumber });
  const gatherer = new Gatherer({ gathers: true, write, flush() {} }, answers, 0);
  for (; dueNumber < 40; dueNumber++) gatherer.takeTurn(dueNumber + 1);
  const steady = writes.filter(({ first }) => first >= answers);
  const waitsMs = steady.map((each) => ((each.dueNumber - each.first) * 20) / answers);
  assert.ok(steady.every((each) => each.count === 2));
  assert.deepEqual([Math.min(...waitsMs), Math.max(...waitsMs)], [30, 40]);
  for (const { dueNumber } of steady)
    assert.ok(steady.filter((each) => each.dueNumber === dueNumber).length < answers);
  gatherer.finish(40);
  const numbers = writes.flatMap(({ first, stride, count }) =>
    Array.from({ length: count }, (_, n) => first + n * stride),
  );
  assert.deepEqual(
    numbers.sort((a, b) => a - b),
    [...Array(40).keys()],
  );
});

for (const subject of [ringcast(), plainWs, relay]) {
  test(`the generator accounts for every token through ${subject.name}, as answers come and go`, async () => {
    const load = (server) => new AnswerGenerator(server);
    await Rig.with(
      subject,
      load,
      () => {},
      async (rig) => {
        for (const answers of [6, 3]) {
          const step = await rig.step({ rate: answers * 50, seconds: 0.2 });
          assert.deepEqual([faultsOf(step), step.answers, step.delivered], [[], answers, answers * 10]);
          if (subject !== relay) assert.ok(step.maxMs >= 39, 'gathering counts as latency');
        }
      },
    );
  });
}

test('an overload that lost tokens misses its target, however quick the rest was', () => {
  const twice = (twiceFaults) => ['answers', 'Ringcast', { twiceP99Ms: 200, twiceFaults }];
  assert.equal(outcome(runOf(twice(0), twice(0), twice(0)), 'Twice the answers on one host'), 'met');
  assert.equal(outcome(runOf(twice(0), twice(1), twice(0)), 'Twice the answers on one host'), 'missed');
});

test("what the SDK adds is its cost less that of reading, against the relay's", () => {
  const costs = (piping) =>
    runOf(
      ['answers-cost', 'Relay', { cpuUsPerDelivery: 40 }],
      ['answers-sdk', 'Reading the provider', { cpuUsPerDelivery: 11 }],
      ['answers-sdk', 'Piping it with the SDK', { cpuUsPerDelivery: piping }],
    );
  assert.equal(outcome(costs(20), 'What the SDK adds'), 'met');
  assert.equal(outcome(costs(22), 'What the SDK adds'), 'missed');
});

test('the page gets the figures of the workloads that were run, and keeps the others', (t) => {
  const charts = mkdtempSync(join(tmpdir(), 'ringcast-charts-'));
  t.after(() => rmSync(charts, { recursive: true }));
  writeFileSync(join(charts, 'tokens.svg'), '');
  const block = (name, text) => `<!-- figures: ${name} -->\n\n${text}\n\n<!-- end -->\n`;
  const untouched = block('tokens', 'Old tokens.') + block('capacity', 'Old projection.');
  const lists =
    block('wins', '- Answers: NATS.\n- Token rate: ws.') +
    block('servers', '- **Bun 1.** Old.\n- **ws 8.** Kept.');
  const run = runOf(
    ...[
      ['Ringcast', 7],
      ['Bun', 9],
    ].map(([name, n]) => ['answers', name, { answers: n, bestRate: n * 50 }]),
  );
  const page = withFigures(block('answers', 'Old answers.') + untouched + lists, [run], charts);
  assert.match(page, /\| Ringcast +\| 7 .*Run on 2030-01-02/s);
  assert.ok(page.includes(untouched) && !page.includes('Old answers'));
  assert.ok(
    page.endsWith(
      block('wins', '- Answers: Bun.\n- Token rate: ws.') +
        block('servers', '- **Bun 2.** New.\n- **ws 8.** Kept.'),
    ),
  );
  assert.deepEqual(readdirSync(charts), ['answers.svg', 'tokens.svg']);
});
