import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PubSub } from '../../clients/js/src/index.ts';
import { HostProcess } from '../bridge/host-process.ts';
import { ENDING, startProvider, tokens, words } from '../pipe/support/provider.ts';
import { stateOf } from '../streams/support/pipe.ts';
import { eventually, Inbox } from '../support/inbox.ts';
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
  await host.stop();
  write();
  settings.WORKERS = '0';
  await host.restart();
  await shown();
  assert.deepEqual([[...types], gaps], [['stream.start', 'token', 'stream.resume'], []]);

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
