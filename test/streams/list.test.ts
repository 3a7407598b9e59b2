import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startTestServer, token } from '../support/server.ts';

test("a topic's streams are listed newest first, in bounded pages, to its readers only", async () => {
  await using server = await startTestServer();
  const path = '/v1/topics/chat.session.a/streams';
  const list = async (query = '', as?: string) =>
    (await server.http('GET', path + query, { token: as })).json;
  const ids = async (query: string) => {
    const { streams, has_more } = await list(query);
    return [streams.map(({ stream_id }) => stream_id).join(' '), has_more];
  };
  assert.deepEqual(await list(), { streams: [], has_more: false });

  await server.http('POST', `${path}?id=one&format=text`, { body: 'First' });
  await server.http('POST', `${path}?id=large&format=text`, { body: 'x'.repeat(300_000) });
  const { timestamp } = await server.publish(
    'chat.session.a',
    { stream_id: 'open', content: 'Sec' },
    { type: 'token' },
  );
  assert.deepEqual((await list('?limit=1')).streams, [{ ...(await list('/open')), timestamp }]);
  assert.deepEqual(await ids(''), ['open large', true]);
  assert.deepEqual(await ids('?before=large'), ['one', false]);
  assert.deepEqual(await ids('?before=gone'), ['', false]);
  assert.equal((await list('?limit=0')).code, 'invalid_request');
  assert.equal((await list('', await token({ sub: 'eve' }))).code, 'forbidden');
});
