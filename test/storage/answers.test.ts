import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PubSub } from '../../clients/js/src/index.ts';
import { HostProcess } from '../bridge/host-process.ts';
import { ENDING, startProvider, tokens, words } from '../pipe/support/provider.ts';
import { holds, stateOf } from '../streams/support/pipe.ts';
import { eventually, Inbox } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { serviceToken } from '../support/server.ts';
import { contentOf, newFolder } from './folder.ts';

test("an SDK's answer goes on across a clean stop, and is sent anew after a crash", async (t) => {
  const settings = { DATA_DIR: newFolder(), WORKERS: '2' };
  const [host, provider] = await Promise.all([HostProcess.start(settings), startProvider()]);
  const options = { url: host.url, token: serviceToken, minBackoffMs: 50, maxBackoffMs: 200 };
  const [backend, reader] = [new PubSub(options), new PubSub(options)];
  t.after(() => Promise.all([backend.disconnect(), reader.disconnect(), host.kill(), provider.close()]));
  const [states, types, gaps] = [new Inbox<any>(), new Set<string>(), [] as string[]];
  await reader.subscribe('chat', {
    onStream: (state) => states.push(state),
    onMessage: ({ type }) => types.add(type),
    onGap: (topic) => gaps.push(topic),
  });
  const result = backend.pipe('chat', fetch(provider.urlOf('call')), { id: 's' });
  const model = await provider.call('call');
  let written = 0;
  const whole = () => words(written).join('');
  const write = () => model.write(tokens(words((written += 20)).slice(-20)));
  const shown = () => states.until(() => states.all.at(-1)?.text === whole(), `${written} words`);

  write();
  await shown();
  await host.publish('chat', { stream_id: 's' }, { type: 'stream.relay' });
  await host.stop();
  write();
  settings.WORKERS = '0';
  await host.restart();
  await shown();
  assert.deepEqual([[...types], gaps], [['stream.start', 'token', 'stream.relay', 'stream.resume'], []]);

  // Just after a batch, so that the reader sees words that the disk has not.
  write();
  await eventually(() => contentOf(settings.DATA_DIR).includes(words(written).slice(-3).join('')));
  write();
  await shown();
  await host.kill();
  write();
  await host.restart();
  await shown();
  model.end(ENDING);
  assert.equal((await result).status, 'completed');
  await states.until(() => states.all.at(-1).status === 'completed');
  assert.deepEqual([types.has('stream.reset'), gaps], [true, ['chat']]);
  assert.ok(states.all.every(({ status, text }) => status !== 'failed' && whole().startsWith(text)));
  assert.equal((await stateOf(host, 'chat')).content, whole());
});

test('a stop holds across a crash: one from just before it, an early one, and one that a regenerate meets', async (t) => {
  const [host, provider] = await Promise.all([HostProcess.start({ DATA_DIR: newFolder() }), startProvider()]);
  const balancer = await TcpProxy.start(Number(new URL(host.url).port));
  const backend = new PubSub({ url: `http://127.0.0.1:${balancer.port}`, token: serviceToken });
  t.after(() => Promise.all([host.kill(), provider.close(), balancer.close()]));
  const stop = (id: string) => host.http('DELETE', `/v1/topics/chat/streams/${id}`);
  const results: Promise<{ status: string }>[] = [];
  for (const id of ['before', 'after']) {
    await stop(id);
    await backend.pipe('chat', 'Stopped', { id });
    results.push(backend.pipe('chat', fetch(provider.urlOf(id)), { id, regenerate: true }));
    (await provider.call(id)).write(tokens(['Again']));
    await holds(host, 'chat', 'Again', id);
  }
  balancer.stall();
  await Promise.all([stop('before'), stop('early')]);
  await host.restart();
  await stop('after');
  balancer.cut();
  balancer.resume();
  results.push(backend.pipe('chat', 'Too late', { id: 'early' }));
  assert.deepEqual(
    (await Promise.all(results)).map(({ status }) => status),
    ['cancelled', 'cancelled', 'cancelled'],
  );
});
