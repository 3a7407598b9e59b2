import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';
import { hooks, renderHook } from './render.ts';
import { startWorld } from './world.ts';

const { useChatRoom, useJob } = hooks;

let world;
before(async () => (world = await startWorld()));
after(() => world.close());

async function setUp(t) {
  const { url, server, tokenFor } = await world.stage(t);
  const mount = async (userId, useHook) => {
    const token = await tokenFor(userId, { rooms: ['general', 'workers'] });
    return renderHook(t, { url, token, transport: 'sse' }, () => useHook(userId));
  };
  return { mount, emit: (topic, type, data) => server.publish(topic, data, { type }) };
}

const useImage = (userId) => useJob({ endpoint: '/api/generate/image', userId });
const idle = ({ status }) => status === 'idle';

test("a job shows its own worker's progress and result, also after a reload", async (t) => {
  const { mount, emit } = await setUp(t);
  const page = await mount('ada', useImage);
  const jobId = await (await page.until(idle)).start({ prompt: 'later' });
  const report = (type, data) => emit('user.ada.channel', type, { jobId, ...data });
  await report('generation_failed', { jobId: 'another', error: 'Not this one' });
  await report('generation_progress', { progress: 40, message: 'Drawing' });
  const running = await page.until(({ progress }) => progress === 40);
  assert.deepEqual([running.status, running.message], ['running', 'Drawing']);
  await report('generation_complete', { result: { url: '/cat.png' } });
  await report('generation_failed', { error: 'Too late' });
  for (const shown of [page, await mount('ada', (userId) => useJob({ userId, jobId }))]) {
    const { progress, result } = await shown.until(({ status }) => status === 'complete');
    assert.deepEqual([progress, result], [100, { url: '/cat.png' }]);
  }
});

test('a text job streams, and can be cancelled', async (t) => {
  const page = await (await setUp(t)).mount('grace', useImage);
  const { start, cancel } = await page.until(idle);
  await start({ prompt: 'a poem' });
  assert.deepEqual((await page.until(({ status }) => status === 'complete')).result, {
    text: 'So far, so good',
  });
  await start({ prompt: 'stall' });
  await page.until(({ text }) => text === 'So far');
  await cancel();
  await page.until(({ status }) => status === 'cancelled');
});

test('a job that the server refuses has failed', async (t) => {
  const page = await (await setUp(t)).mount('alan', (userId) => useJob({ endpoint: '/api/nowhere', userId }));
  assert.equal(await (await page.until(idle)).start(), undefined);
  assert.match((await page.until(({ status }) => status === 'failed')).error, /nowhere/);
});

test("a room shows members, typing, messages and the model's reply", async (t) => {
  const { mount } = await setUp(t);
  const useGeneral = (userId) => useChatRoom({ channel: 'channel:general', userId });
  const [ada, grace] = [await mount('ada', useGeneral), await mount('grace', useGeneral)];
  await grace.until(({ ready }) => ready);
  const { send, setTyping } = await ada.until(({ members }) => members.length === 2);
  setTyping(true);
  await grace.until(({ typing }) => typing[0]?.userId === 'ada');
  await send('Hello');
  const { messages, aiMessages, streamingMessages, typing } = await grace.until(
    (room) => room.aiMessages.length,
  );
  assert.deepEqual(
    messages.map(({ userId, content }) => [userId, content]),
    [['ada', 'Hello']],
  );
  assert.deepEqual([aiMessages[0].content, streamingMessages, typing], ['So far, so good', [], []]);
  assert.deepEqual(
    ada.results.flatMap((room) => room.typing),
    [],
  );
});

test("a worker's chunks stream in a room until its message replaces them", async (t) => {
  const { mount, emit } = await setUp(t);
  const page = await mount('ada', () => useChatRoom({ channel: 'workers' }));
  for (const text of ['Hel', 'lo'])
    await emit('room.workers', 'ai_chat_chunk', { result: { streamId: 's', text, done: text === 'lo' } });
  await page.until(({ streamingMessages }) => streamingMessages[0]?.text === 'Hello');
  await emit('room.workers', 'ai_chat', { result: { id: 'm', content: 'Hello' } });
  assert.deepEqual((await page.until(({ aiMessages }) => aiMessages.length)).streamingMessages, []);
});
