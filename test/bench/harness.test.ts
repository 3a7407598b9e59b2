import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { Rig } from '../../bench/load/rig.ts';
import { faultsOf } from '../../bench/load/step.ts';
import { signToken } from '../../bench/servers/credentials.ts';
import { ringcast } from '../../bench/servers/ringcast.ts';

const MAIN = fileURLToPath(new URL('../../bench/main.ts', import.meta.url));
const ONCE_BRIEFLY = ['--workloads', 'light', '--repeats', '1', '--step', '0.1'];

function bench(t, ...args) {
  const out = mkdtempSync(join(tmpdir(), 'ringcast-bench-test-'));
  t.after(() => rmSync(out, { recursive: true }));
  // An empty PATH hides Centrifugo, and taskset too: a test should not be confined to one core.
  const env = { PATH: out };
  const result = spawnSync(process.execPath, [MAIN, '--out', out, ...args], { encoding: 'utf8', env });
  return { ...result, read: (file) => readFileSync(join(out, file), 'utf8') };
}

for (const [name, variant] of Object.entries({
  'WebSocket, beside wildcard patterns': { patternsEach: 2 },
  'SSE, from piped OpenAI streams': { transport: 'sse', piped: true },
})) {
  test(`the generator accounts for all that Ringcast delivers over ${name}`, async () => {
    const shape = { topics: 4, subscribers: 12 };
    const step = await Rig.with(
      ringcast(variant),
      shape,
      () => {},
      (rig) => rig.step({ rate: 3000, seconds: 0.2 }),
    );
    assert.deepEqual(faultsOf(step), []);
    assert.equal(step.delivered, 600);
  });
}

test('a run reports in a table, JSON and a chart, judges its targets and names the peer it skipped', (t) => {
  const { status, stdout, stderr, read } = bench(t, ...ONCE_BRIEFLY, '--servers', 'ringcast,ws,centrifugo');
  assert.equal(status, 0, stderr);
  assert.match(stdout, /Centrifugo\*\* was skipped/);
  assert.match(stdout, /Light load: p50.*\| (met|missed)/);
  const delivered = JSON.parse(read('run.json')).samples.map(({ subject, values }) => [
    subject,
    values.delivered,
  ]);
  assert.deepEqual(delivered, [
    ['Ringcast', 50],
    ['ws', 50],
  ]);
  assert.match(read('light-latency.svg'), /Ringcast.*<circle/s);
});

test('--url loads a running deployment, and says why when it is refused', async (t) => {
  const server = await ringcast().start();
  t.after(() => server.stop());
  const token = await signToken({ sub: 'operator', scope: 'pubsub:service' });
  const loaded = bench(t, ...ONCE_BRIEFLY, '--url', `ws://${server.url.host}/ws`, '--token', token);
  assert.equal(loaded.status, 0, loaded.stderr);
  assert.equal(JSON.parse(loaded.read('run.json')).samples[0].values.delivered, 50);
  assert.ok(!(loaded.read('run.json') + loaded.stdout + loaded.stderr).includes(token));

  const refused = bench(t, ...ONCE_BRIEFLY, '--url', server.url.href, '--token', 'wrong');
  assert.equal(refused.status, 1);
  assert.match(refused.stdout, /Ringcast failed: .*invalid_token/);
});

test('a mistaken flag is refused with what was expected', (t) => {
  assert.match(bench(t, '--workloads', 'tokns').stderr, /"tokns" is not one of answers, .*broadcast/);
  assert.match(bench(t, '--profile').stderr, /--profile needs --rate/);
});
