import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { trustedCertificate } from '../production/support/certificate.ts';
import { Http2Client } from '../production/support/clients.ts';
import { needs } from '../support/needs.ts';
import { type Clients, token } from '../support/server.ts';
import { SseClient } from '../support/sse-client.ts';
import { startHost, startPair } from './support/backend.ts';
import { listen } from './support/readers.ts';

const ada = await token({ sub: 'ada', name: 'Ada', rooms: ['general'] });
const bob = await token({ sub: 'bob', name: 'Bob', rooms: ['general'] });
const eve = await token({ sub: 'eve', rooms: ['other'] });
const ROOM = '/api/events?channel=channel:general';
const post = (server: Clients, path: string, body: unknown, as = ada) =>
  server.http('POST', path, { token: as, body });

describe('event-channels', { concurrency: true }, () => {
  for (const [path, family] of [
    ['/api/generate/image', 'generation'],
    ['/api/upload', 'upload'],
  ]) {
    it(`answers ${path} with 202, then relays a worker's events with type first and an ISO timestamp`, async (t) => {
      const { server, backend } = await startPair(t, { workers: 2 });
      const [own, other] = [
        await listen(t, `${server.url}/api/events/user:ada`, ada),
        await listen(t, `${server.url}/api/events`, bob),
      ];
      const native = await server.connect(ada);
      await native.subscribe('user.ada.channel');
      const { status, json } = await post(server, path, { prompt: 'A cat' });
      const { jobId } = json;
      assert.deepEqual([status, Object.keys(json)], [202, ['jobId']]);
      const call = await backend.next();
      assert.partialDeepStrictEqual(call.body, {
        run_id: jobId,
        input: { prompt: 'A cat' },
        context: { job: path.split('/').at(-1) },
      });
      call.answer(202);
      const steps = {
        started: {},
        progress: { progress: 50, timestamp: 17, type: 'x' },
        complete: { progress: 100, result: { url: 'cat.png' } },
      };
      for (const [step, data] of Object.entries(steps))
        await server.publish(call.body.topic, { jobId, ...data }, { type: `${family}_${step}` });
      await native.message('message.complete');
      for (const user of ['ada', 'bob'])
        await server.publish(`user.${user}.channel`, 'text', { type: 'last' });
      await Promise.all([own.next('last'), other.next('last')]);

      assert.deepEqual(own.types(), [...Object.keys(steps).map((step) => `${family}_${step}`), 'last']);
      assert.partialDeepStrictEqual(own.events.all[2], {
        jobId,
        channel: 'user:ada',
        result: { url: 'cat.png' },
      });
      for (const text of own.texts)
        assert.match(text, /^\{"type":"\w+","timestamp":"\d{4}-\d\d-\d\dT[\d:.]+Z"/);
      assert.deepEqual(other.types(), ['last']);
    });
  }

  it('turns a streamed answer into chunks, and a failure or a cancel into generation_failed', async (t) => {
    const { server, backend } = await startPair(t);
    const own = await listen(t, `${server.url}/api/events`, ada);
    const { jobId } = (await post(server, '/api/generate/text', { prompt: 'Hi' })).json;
    const model = (await backend.next()).say('Hel');
    await own.next('ai_chat_chunk');
    model.say('lo').end();
    assert.partialDeepStrictEqual(await own.next('generation_complete'), {
      jobId,
      progress: 100,
      result: { text: 'Hello' },
    });
    assert.equal(own.types()[0], 'generation_started');
    assert.deepEqual(
      own.of('ai_chat_chunk').map(({ result }) => result),
      [
        ['Hel', false],
        ['lo', false],
        ['', true],
      ].map(([text, done]) => ({ streamId: jobId, text, done })),
    );

    await post(server, '/generate/image', {});
    (await backend.next()).answer(422, { message: 'No prompt' });
    assert.equal((await own.next('generation_failed')).error, 'No prompt');
    const cancelled = (await post(server, '/api/generate/image', {})).json.jobId;
    const call = await backend.next();
    assert.equal((await server.http('DELETE', `/api/jobs/${cancelled}`, { token: bob })).status, 404);
    await server.http('DELETE', `/api/jobs/${cancelled}`, { token: ada });
    assert.equal((await own.next('generation_failed')).jobId, cancelled);
    await call.closed;
  });

  it("carries a room's chat, typing and AI reply, under the sender's real name", async (t) => {
    const { server, backend } = await startPair(t);
    const room = await listen(t, server.url + ROOM, bob);
    assert.equal(
      (await post(server, '/api/chat/typing', { channel: 'channel:general', isTyping: true })).status,
      204,
    );
    const { status, json } = await post(server, '/api/chat/messages', {
      content: 'Hi\n\nall',
      userId: 'bob',
      userName: 'Bob',
    });
    assert.equal(status, 202);
    assert.partialDeepStrictEqual(await room.next('typing'), { userId: 'ada', isTyping: true });
    assert.partialDeepStrictEqual((await room.next('chat')).result, {
      id: json.id,
      content: 'Hi\n\nall',
      userId: 'ada',
      userName: 'Ada',
    });
    (await backend.next()).say('Hello').end();
    assert.partialDeepStrictEqual((await room.next('ai_chat')).result, { id: json.jobId, content: 'Hello' });
    assert.deepEqual(room.types(), [
      'presence',
      'typing',
      'chat',
      'ai_chat_chunk',
      'ai_chat_chunk',
      'ai_chat',
    ]);
    const kept = (
      await server.http('GET', '/v1/topics/room.general/history', { token: ada })
    ).json.messages.map(({ type }: any) => type);
    assert.ok(kept.includes('chat') && !kept.includes('typing'));
  });

  it('adds nothing when the backend keeps silent, or its worker replies by itself', async (t) => {
    const { server, backend } = await startPair(t);
    const room = await listen(t, server.url + ROOM, ada);
    const native = await server.connect(ada);
    await native.subscribe('room.general', { presence: false });
    for (const status of [204, 202]) {
      const { jobId } = (await post(server, '/api/chat/messages', { content: 'Hi' })).json;
      (await backend.next()).answer(status);
      if (status === 202)
        await server.publish(
          'room.general',
          { jobId, result: { id: '1', content: 'Yes' } },
          { type: 'ai_chat' },
        );
      await native.message('message.complete');
    }
    await server.publish('room.general', {}, { type: 'last' });
    await room.next('last');
    assert.deepEqual(room.types(), ['presence', 'chat', 'chat', 'ai_chat', 'last']);
  });

  it('tells who is in a room, by user and not by tab', async (t) => {
    const server = await startHost(t);
    const first = await listen(t, server.url + ROOM, bob);
    const room = await listen(t, server.url + ROOM, ada);
    const second = await server.connect(bob);
    await second.subscribe('room.general');
    first.source.close();
    await second.message('presence.leave');
    await post(server, '/api/chat/messages', { content: 'Still here?' });
    await room.next('chat');
    await second.close();
    await room.events.take(({ status }) => status === 'left');
    assert.deepEqual(
      room.events.all.map(({ type, status, userName }) => (status ? `${userName} ${status}` : type)),
      ['Bob joined', 'Ada joined', 'chat', 'Bob left'],
    );
  });

  it("keeps a user's channel and a room from everyone else, and names bad input", async (t) => {
    const server = await startHost(t);
    for (const channel of ['user:ada', 'user:*', 'channel:general', 'channel:**'])
      assert.equal(
        (await server.http('GET', `/api/events?channels=user:eve,${channel}`, { token: eve })).status,
        403,
        channel,
      );
    assert.equal((await post(server, '/api/chat/messages', { content: 'Hi' }, eve)).status, 403);
    assert.equal((await post(server, '/api/chat/typing', { isTyping: true }, eve)).status, 403);
    assert.equal(
      (await post(server, '/v1/topics/room.general/messages', { type: 'chat', data: {} })).status,
      403,
    );
    assert.match(
      (await server.http('GET', '/api/events/general', { token: ada })).json.message,
      /"user:<id>" or "channel:<id>"/,
    );
    assert.match((await post(server, '/api/chat/messages', {})).json.message, /"content"/);
    assert.match(
      (await post(server, '/api/chat/messages', { channel: 'user:ada', content: 'x' })).json.message,
      /rooms/,
    );
  });

  it("gives way to the operator's own rule for rooms", async (t) => {
    const folder = mkdtempSync(join(tmpdir(), 'ringcast-rooms-'));
    t.after(() => rmSync(folder, { recursive: true }));
    const rulesFile = join(folder, 'rules.json');
    writeFileSync(rulesFile, JSON.stringify([{ pattern: 'room.general', require: { authenticated: true } }]));
    const server = await startHost(t, { rulesFile });
    await (await listen(t, server.url + ROOM, eve)).next('presence');
    assert.equal((await post(server, '/api/chat/messages', { content: 'Hi' })).status, 403);
    assert.equal(
      (await post(server, '/api/chat/messages', { channel: 'channel:other', content: 'Hi' }, eve)).status,
      202,
    );
  });

  it(
    'serves 50 streams and the requests beside them on one HTTP/2 connection',
    needs('openssl'),
    async (t) => {
      const server = await startHost(t, trustedCertificate());
      const http2 = new Http2Client(t, server.url);
      const rooms = Array.from({ length: 50 }, (_, n) => `r${n}`);
      const headers = { authorization: `Bearer ${await token({ sub: 'ada', rooms })}` };
      await Promise.all(
        rooms.map(async (room) => {
          const { stream } = http2.open('GET', `/api/events/channel:${room}`, headers);
          const { events } = new SseClient(stream as never);
          await events.take(({ data }) => data.type === 'presence');
          const sent = http2.open('POST', '/api/chat/messages', headers);
          sent.stream.end(JSON.stringify({ channel: `channel:${room}`, content: room }));
          assert.equal((await sent.answer()).status, 202);
          assert.equal((await events.take(({ data }) => data.type === 'chat')).data.result.content, room);
        }),
      );
      http2.session.destroy();
    },
  );
});
