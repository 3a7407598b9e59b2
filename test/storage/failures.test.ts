import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { cpSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { before, describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { historyOf, range, reader, write } from '../bridge/hosts.ts';
import { connectTo, Host, topicOn } from '../production/support/host.ts';
import { stateOf } from '../streams/support/pipe.ts';
import { eventually } from '../support/inbox.ts';
import { needs } from '../support/needs.ts';
import { adminToken, SECRET, startTestServer } from '../support/server.ts';
import { contentOf, newFolder } from './folder.ts';

const MAIN = fileURLToPath(new URL('../../server/cli/main.ts', import.meta.url));
const run = promisify(execFile);

function alter(path: string, sql: string): void {
  const database = new DatabaseSync(path);
  database.exec(sql);
  database.close();
}

function overwrite(path: string, at: (bytes: Buffer) => number, text: string): void {
  const bytes = readFileSync(path);
  bytes.write(text, at(bytes));
  writeFileSync(path, bytes);
}

describe('a start is refused with the cause, and nothing is overwritten', () => {
  const sound = newFolder();
  before(async () => {
    await using host = await startTestServer({ dataDir: sound });
    for (const n of range(20)) await host.publish(`t${n}`, 'precious'.repeat(200));
  });

  for (const [name, harm, cause] of [
    ['a file that is no database', (path) => writeFileSync(path, 'Dear diary'.repeat(1000)), /is damaged/],
    ['a file that was cut short', (path) => truncateSync(path, 20_000), /is damaged/],
    ['a file that was emptied', (path) => truncateSync(path, 0), /is damaged \(it is empty/],
    ['a page that was overwritten', (path) => overwrite(path, () => 4096 * 4, 'x'.repeat(64)), /is damaged/],
    [
      'one changed letter',
      (path) => overwrite(path, (bytes) => bytes.indexOf('precious'), 'P'),
      /fails its checksum/,
    ],
    ['a newer format', (path) => alter(path, 'PRAGMA user_version = 2'), /format 2, from a newer release/],
    ["another program's database", (path) => alter(path, 'PRAGMA application_id = 0'), /another program/],
  ] as [string, (path: string) => void, RegExp][]) {
    test(`for ${name}`, async () => {
      const dataDir = newFolder();
      cpSync(sound, dataDir, { recursive: true });
      harm(join(dataDir, 'ringcast.db'));
      const content = contentOf(dataDir);
      await assert.rejects(startTestServer({ dataDir }), cause);
      assert.ok(contentOf(dataDir).equals(content));
    });
  }

  test('for Redis beside it, and for a file in place of the folder', async () => {
    await assert.rejects(
      startTestServer({ dataDir: sound, redisUrl: 'redis://127.0.0.1:1' }),
      /DATA_DIR.*REDIS_URL/,
    );
    await assert.rejects(startTestServer({ dataDir: join(sound, 'ringcast.db') }), /DATA_DIR=.*EEXIST/);
  });

  test('for a Node without SQLite', async () => {
    const env = { DATA_DIR: sound, JWT_SECRET: SECRET, HOST: '127.0.0.1', HTTP_PORT: '0', WS_PORT: '0' };
    const started = run(process.execPath, ['--no-experimental-sqlite', MAIN, 'serve'], {
      env,
      timeout: 30_000,
    });
    await assert.rejects(started, ({ stderr }) => /DATA_DIR=.*has no SQLite/.test(stderr));
  });

  test('for a bad setting, after which the last stop is still a clean one', async () => {
    await assert.rejects(startTestServer({ dataDir: sound, revocationsFile: sound }), /REVOCATIONS_FILE/);
    await using host = await startTestServer({ dataDir: sound });
    const { epoch } = (await reader(host, 't0')).subscribed.positions.t0;
    assert.ok(contentOf(sound).includes(`{"epoch":"${epoch}","priorEpochs":[]`));
  });
});

test('a shard is replaced from the disk, and a second host is refused the folder', async (t) => {
  const DATA_DIR = newFolder();
  const host = await Host.start(t, { DATA_DIR });
  await assert.rejects(startTestServer({ dataDir: DATA_DIR }), /another process holds/);
  const [lost, kept] = [topicOn(1, 'room'), topicOn(0, 'room')];
  const survivor = await connectTo(host, 0);
  const { positions } = await survivor.subscribe([lost, kept]);
  await host.publish(lost, 'read');
  await host.http('PUT', `/v1/topics/${lost}/marker?reader=ada`);
  await write(survivor, lost, 'token', { content: 'the last saved' });
  await eventually(() => contentOf(DATA_DIR).includes('the last saved'));

  await host.replace(1);
  assert.equal((await survivor.next('gap')).topic, lost);
  // More may have followed what was saved, so the stream must not go on.
  assert.equal((await survivor.message('stream.error')).data.code, 'unavailable');
  assert.equal((await write(survivor, lost, 'message.complete')).code, 'stream_ended');
  assert.equal((await stateOf(host, lost, 's1')).content, 'the last saved');
  assert.equal((await historyOf(host, lost)).data[0], 'read');
  assert.equal(survivor.messages.filter(({ data }) => data === 'read').length, 1);
  assert.equal((await host.http('GET', `/v1/topics/${lost}/marker?reader=ada`)).json.unread, 1);
  const resume = { [lost]: await host.publish(lost, 1), [kept]: await host.publish(kept, 1) };
  assert.deepEqual(
    [lost, kept].map((topic) => resume[topic].epoch === positions[topic].epoch),
    [false, true],
  );

  host.child.kill('SIGTERM');
  assert.equal(await host.exited, 0);
  await using next = await startTestServer({ dataDir: DATA_DIR });
  assert.deepEqual((await reader(next, [lost, kept], { resume })).subscribed.gaps, []);
});

test(
  'a full disk is logged and counted, the host serves on, and later saves it all',
  needs('prlimit'),
  async (t) => {
    const DATA_DIR = newFolder();
    const host = await Host.start(t, { DATA_DIR, WORKERS: '0', NODE_COMPILE_CACHE: undefined });
    const allow = (bytes: string) => run('prlimit', ['--pid', String(host.child.pid), `--fsize=${bytes}:`]);
    await allow('50000');
    const live = await reader(host, 'full');
    await host.publish('full', 'x'.repeat(100_000));
    assert.match((await host.logged('DATA_DIR cannot be written')).cause, /disk/);
    assert.match(
      (await host.http('GET', '/metrics', { token: adminToken })).text,
      /^ringcast_storage_failures_total [1-9]/m,
    );
    const last = await host.publish('full', 'meanwhile');
    await live.frames.until(() => live.messages.length === 2);
    assert.equal(
      (await host.http('DELETE', '/v1/admin/topics/other/history', { token: adminToken })).status,
      503,
    );

    await allow('unlimited');
    await host.logged('DATA_DIR can be written again');
    await eventually(() => contentOf(DATA_DIR).includes('meanwhile'));
    await allow('1');
    const unsaved = await host.publish('full', 'never saved');
    host.child.kill('SIGTERM');
    await host.logged('DATA_DIR was not closed cleanly');
    await host.exited;

    await using next = await startTestServer({ dataDir: DATA_DIR });
    assert.equal((await historyOf(next, 'full')).data.at(-1), 'meanwhile');
    assert.deepEqual((await reader(next, 'full', { resume: { full: last } })).subscribed.gaps, ['full']);
    assert.notEqual((await next.publish('full', 1)).epoch, unsaved.epoch);
  },
);
