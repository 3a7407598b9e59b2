import assert from 'node:assert/strict';
import { rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { historyOf, range, reader, textOf, write } from '../bridge/hosts.ts';
import { stateOf } from '../streams/support/pipe.ts';
import { eventually } from '../support/inbox.ts';
import { adminToken, type Clients, startTestServer, token } from '../support/server.ts';
import { contentOf, newFolder } from './folder.ts';

const publishOnce = async (host: Clients, topic: string) =>
  (
    await host.http('POST', `/v1/topics/${topic}/messages`, {
      body: { data: 'once' },
      headers: { 'idempotency-key': 'a key' },
    })
  ).json;

describe('with DATA_DIR', { concurrency: true }, () => {
  test('a clean stop loses nothing, whatever becomes of WORKERS', async () => {
    const dataDir = join(newFolder(), 'not', 'there yet');
    const topics = range(8).map((n) => `kept.t${n}`);
    const mallory = await token({ sub: 'mallory' });
    const everything = (host: Clients) =>
      Promise.all([
        ...topics.map((topic) => historyOf(host, topic)),
        ...topics.map((topic) => publishOnce(host, topic)),
        host.http('GET', `/v1/markers?topics=${topics}`).then(({ json }) => json),
      ]);

    let host = await startTestServer({ dataDir, workers: 2 });
    const { watermark } = (await reader(host, 'kept.*')).subscribed;
    const producer = await host.connect();
    for (const topic of topics) {
      await publishOnce(host, topic);
      await host.http('PUT', `/v1/topics/${topic}/marker`);
      for (const content of ['Hé', 'llo 😀']) await write(producer, topic, 'token', { content });
      await write(producer, topic, 'message.complete', { content: 'Héllo 😀' });
      await write(producer, topic, 'stream.start', {}, 'stopped');
      await host.http('DELETE', `/v1/topics/${topic}/streams/stopped`);
    }
    const { positions } = (await reader(host, [...topics, 'silent'])).subscribed;
    const revoked = await host.http('POST', '/v1/admin/revoke', {
      token: adminToken,
      body: { user_id: 'mallory' },
    });
    assert.equal(revoked.json.durable, true);
    const before = await everything(host);
    await host.close();

    for (const workers of [0, 3]) {
      host = await startTestServer({ dataDir, workers });
      try {
        assert.deepEqual(await everything(host), before);
        const { subscribed } = await reader(host, Object.keys(positions), { resume: positions });
        assert.deepEqual([subscribed.gaps, subscribed.history, subscribed.positions], [[], [], positions]);
        const wild = (await reader(host, 'kept.*', { resume_since: watermark })).subscribed;
        assert.deepEqual([wild.gaps, textOf(wild.history).length], [[], 'Héllo 😀'.length * topics.length]);
        assert.equal(
          (await write(await host.connect(), topics[0], 'stream.start', {}, 'stopped')).code,
          'stream_cancelled',
        );
        await assert.rejects(host.connect(mallory), /token_revoked/);
        if (workers === 0) continue;
        const { epoch, offset } = await host.publish(topics[0], 'next');
        assert.deepEqual({ epoch, offset: offset - 1 }, positions[topics[0]]);
      } finally {
        await host.close();
      }
    }
    assert.equal(statSync(join(dataDir, 'ringcast.db')).mode & 0o077, 0);
  });

  test('an open stream goes on after a clean stop, and ends if its producer stays away', async () => {
    const dataDir = newFolder();
    const send = (host: Clients, type: string, content?: string) =>
      host.publish('rest', { stream_id: 's', content }, { type });
    {
      await using host = await startTestServer({ dataDir });
      await send(host, 'token', 'a');
      for (const id of ['back', 'away'])
        await write(await host.connect(), 'socket', 'token', { content: 'a' }, id);
    }
    await using host = await startTestServer({ dataDir });
    const [watcher, producer] = [await reader(host, 'socket'), await host.connect()];
    await write(producer, 'socket', 'token', { content: 'b' }, 'back');
    const { data } = await watcher.message('stream.error');
    assert.deepEqual([data.stream_id, data.code], ['away', 'producer_disconnected']);
    await write(producer, 'socket', 'message.complete', {}, 'back');
    await send(host, 'token', 'b');
    await send(host, 'message.complete');
    for (const state of [await stateOf(host, 'socket', 'back'), await stateOf(host, 'rest')])
      assert.partialDeepStrictEqual(state, { status: 'completed', content: 'ab' });
  });

  test('what is erased has left the files when the answer comes, and stays a gap', async () => {
    const dataDir = newFolder();
    let since: number;
    {
      await using host = await startTestServer({ dataDir });
      since = (await host.publish('erased', 'plain secret')).timestamp - 1;
      await write(await host.connect(), 'erased', 'token', { content: 'streamed secret' });
      await host.publish('other', 'harmless');
      await eventually(() =>
        ['streamed secret', 'harmless'].every((text) => contentOf(dataDir).includes(text)),
      );
      assert.equal(
        (await host.http('DELETE', '/v1/admin/topics/erased/history', { token: adminToken })).status,
        204,
      );
      assert.deepEqual(
        [contentOf(dataDir).includes('secret'), contentOf(dataDir).includes('harmless')],
        [false, true],
      );
    }
    await using host = await startTestServer({ dataDir });
    const { gap, messages } = await historyOf(host, 'erased', `since=${since}`);
    assert.deepEqual([gap, JSON.stringify(messages).includes('secret')], [true, false]);
  });

  test('what has expired leaves the files, which shrink again', async () => {
    const dataDir = newFolder();
    await using host = await startTestServer({ dataDir, historyMaxAge: 2, idempotencyWindow: 1 });
    await publishOnce(host, 'keyed');
    for (const n of range(20)) await host.publish(`brief.t${n % 5}`, 'fleeting'.repeat(10_000));
    await eventually(() => contentOf(dataDir).length > 500_000);
    await eventually(
      () =>
        !/fleeting|a key/.test(contentOf(dataDir).toString('latin1')) && contentOf(dataDir).length < 50_000,
    );
  });

  test('topics that are not loaded yet are found by name and by wildcard, and outlive a quick stop', async () => {
    const options = { dataDir: newFolder(), maxBatchMessages: 1000 };
    {
      await using host = await startTestServer(options);
      for (const group of range(15)) {
        const messages = range(1000).map((n) => ({ topic: `many.g${group}.t${n}`, data: n }));
        await host.http('POST', '/v1/messages', { body: { messages } });
      }
    }
    rmSync(join(options.dataDir, 'stopped-cleanly'));
    await (await startTestServer(options)).close();
    await using host = await startTestServer(options);
    const [named, wild] = await Promise.all([
      historyOf(host, 'many.g14.t999'),
      historyOf(host, 'many.*.t998'),
    ]);
    assert.deepEqual([named.data, wild.data], [[999], range(15).fill(998)]);
    // The stop vouched for it only after giving it the new epoch that the crash called for.
    assert.ok(contentOf(options.dataDir).includes(`{"epoch":"${named.messages[0].epoch}","priorEpochs":[{`));
  });

  test('lower limits hold from the start, and what they drop is a gap', async () => {
    const dataDir = newFolder();
    {
      await using host = await startTestServer({ dataDir });
      for (const n of range(10)) await host.publish('long', n);
    }
    await using host = await startTestServer({ dataDir, historyMaxMessages: 3 });
    assert.partialDeepStrictEqual(await historyOf(host, 'long'), { data: [7, 8, 9], gap: true });
    assert.equal((await historyOf(host, 'long')).data.length, 3);
  });
});
