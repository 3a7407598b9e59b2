import assert from 'node:assert/strict';
import { describe, it, type TestContext } from 'node:test';
import { Redis } from 'ioredis';
import { startServer } from '../../server/index.ts';
import { eventually } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { needsRedis, RedisCluster, TestRedis } from '../support/redis.ts';
import { token } from '../support/server.ts';
import { startBackend, startHost } from './support/backend.ts';
import { platformClient } from './support/platform-client.ts';
import { fetchBlocks, listen } from './support/readers.ts';

const ada = await token({ sub: 'ada', org_id: 'acme', spaces: ['s1'], rooms: ['general'] });
const ORDERS = 'orders:{id}=user.{id}.orders';

/** Hosts that share a Redis, which is stopped after them. */
async function startFleet(t: TestContext, count: number, options = {}) {
  const redis = await TestRedis.start();
  const publisher = new Redis(redis.url).on('error', () => {});
  const hosts: Awaited<ReturnType<typeof startHost>>[] = [];
  t.after(async () => {
    await Promise.all(hosts.map((host) => host.close()));
    publisher.disconnect();
    await redis.stop();
  });
  const add = async (own = {}) =>
    hosts[hosts.push(await startHost(t, { redisUrl: redis.url, ...options, ...own })) - 1];
  for (let n = 0; n < count; n++) await add();
  const publish = (channel: string, payload: unknown) =>
    publisher.publish(
      channel,
      typeof payload === 'string' || payload instanceof Buffer ? payload : JSON.stringify(payload),
    );
  return { redis, hosts, add, publish };
}

describe('Redis ingress', { ...needsRedis, concurrency: true }, () => {
  it('enters each message once and in order, equal ones too, while hosts come and go', async (t) => {
    const { hosts, add, publish } = await startFleet(t, 2, { redisIngress: ORDERS });
    const reader = await (await add({ redisIngress: undefined })).connect(ada);
    await reader.subscribe('user.ada.orders');
    const sent: number[] = [];
    const send = () => publish('orders:ada', { n: sent[sent.push(Math.floor(sent.length / 3)) - 1] });
    const sendDuring = async (change: Promise<unknown>) => {
      let changing = true;
      void change.finally(() => (changing = false));
      for (let n = 0; n < 60 || (changing && n < 2000); n++) await send();
      await change;
    };
    await sendDuring(add({ workers: 2 }));
    await sendDuring(hosts[0].close());
    await sendDuring(hosts[1].close());
    await publish('orders:ada', { type: 'last' });
    await reader.message('last');
    assert.deepEqual(
      reader.messages.slice(0, -1).map(({ data }) => data.n),
      sent,
    );
  });

  it('keeps ids to one segment and payloads as spelled, and loses nothing beside a bad one', async (t) => {
    const { hosts, publish } = await startFleet(t, 1, {
      redisIngress: `${ORDERS},orders:{id}:{part}=parts.{part}`,
      maxMessageBytes: 1000,
    });
    const reader = await hosts[0].connect();
    await reader.subscribe('**');
    for (const bad of ['not json', `"${'x'.repeat(1000)}"`, '{"type":"presence.join"}'])
      await publish('orders:ada', bad);
    await publish('orders:ada.*', '{"type":"paid",\r\n"n":9007199254740993}');
    await publish('orders:ada', Buffer.from('\ufeff{"event":"é"}', 'utf16le'));
    await publish('orders:ada:lid', '1');
    await Promise.all(['paid', 'é', 'message'].map((type) => reader.message(type)));
    assert.deepEqual(reader.messages.map(({ topic }) => topic).sort(), [
      'parts.lid',
      'user.--YWRhLio.orders',
      'user.ada.orders',
    ]);
    assert.match(reader.texts.join(), /"data":\{"type":"paid","n":9007199254740993\}/);
  });

  it('fails a stream of which it had to refuse a message', async (t) => {
    const { hosts, publish } = await startFleet(t, 1, { redisIngress: ORDERS, maxMessageBytes: 1000 });
    const reader = await hosts[0].connect();
    await reader.subscribe('user.ada.orders');
    for (const content of ['a', 'x'.repeat(1000), 'c'])
      await publish('orders:ada', { type: 'token', stream_id: 's', content });
    await publish('orders:ada', { type: 'message.complete', stream_id: 's' });
    await publish('orders:ada', { type: 'last' });
    await reader.message('last');
    assert.deepEqual(
      reader.messages.map(({ message_type, data }) => data.code ?? message_type),
      ['token', 'message_too_large', 'last'],
    );
  });

  it('listens again after its link stalls, on a host that has no other use for Redis', async (t) => {
    const { redis, add, publish } = await startFleet(t, 0);
    const proxy = await TcpProxy.start(redis.port);
    t.after(() => proxy.close());
    const host = await add({
      redisUrl: undefined,
      redisIngress: ORDERS,
      redisIngressUrl: `redis://127.0.0.1:${proxy.port}`,
      redisTimeout: '700ms',
    });
    const reader = await host.connect(ada);
    await reader.subscribe('user.ada.orders');
    const connections = async () =>
      Number(/total_connections_received:(\d+)/.exec(await redis.call('info', 'stats'))![1]);
    let expected = await connections();
    proxy.stall();
    await eventually(async () => (await connections()) > ++expected);
    proxy.resume();
    await eventually(async () => (await publish('orders:ada', {})) > 0 && reader.messages.length > 0);
  });

  it("takes each dialect's own channels as they are", async (t) => {
    const { hosts, publish } = await startFleet(t, 2, {
      redisIngress: 'event-bus,agent-platform,spaces,event-channels',
    });
    const { url } = hosts[1];
    const [all, some] = await Promise.all(
      ['', 'channels=messages&channels=chats'].map((query) =>
        fetchBlocks(t, `${url}/api/v1/user/me/events?token=${ada}&${query}`),
      ),
    );
    const [space, jobs] = [
      await listen(t, `${url}/api/spaces/s1/events`, ada),
      await listen(t, `${url}/api/events`, ada),
    ];
    const platform = await platformClient(hosts[1], ada);
    await platform.ask('subscribe', 's', { channel: 'agents', filters: { agent_id: 'a1' } });

    const busEvent = {
      headers: { event: 'chat-message:created' },
      body: { metadata: { channels: ['chats', 'messages'] } },
    };
    for (const suffix of ['', ':chats', ':messages']) await publish(`user:ada:events${suffix}`, busEvent);
    for (const suffix of ['', ':chats', ':messages'])
      await publish(`user:ada:events${suffix}`, { headers: { event: `last${suffix}` }, body: {} });
    const frame = {
      type: 'agent_status',
      id: 'evt_1',
      timestamp: '2026-01-12T10:00:00.000Z',
      payload: { agent_id: 'a1' },
    };
    await publish('agents:acme', frame);
    const delta = {
      type: 'tool-input-delta',
      runId: 'r',
      streamId: 's',
      toolName: 'send_message',
      data: { textDelta: 'Hello' },
    };
    for (const event of [{ type: 'agent.active' }, { type: 'text-delta', delta: 'A plan' }, delta])
      await publish('smartspace:s1', event);
    await publish('user:ada', {
      jobId: 'j',
      type: 'generation_progress',
      timestamp: frame.timestamp,
      progress: 5,
    });

    await Promise.all([all.next('last'), some.next('last:chats'), some.next('last:messages')]);
    for (const reader of [all, some])
      assert.deepEqual(
        reader.blocks.all.filter(({ event }) => !event!.startsWith('last')).map(({ data }) => data),
        [busEvent],
      );
    assert.partialDeepStrictEqual(await platform.next('agent_status'), frame);
    assert.deepEqual(await space.next('tool-input-delta'), delta);
    assert.deepEqual(space.types(), ['agent.active', 'tool-input-delta']);
    assert.equal((await hosts[0].http('GET', '/v1/topics/space.s1/history')).json.messages.length, 1);
    await jobs.next('generation_progress');
    assert.deepEqual(jobs.texts, [
      `{"type":"generation_progress","timestamp":"${frame.timestamp}","channel":"user:ada","jobId":"j","progress":5}`,
    ]);
  });

  it('stops the start for a pattern that cannot work', async () => {
    const faults = {
      'orders:*=orders': /capture/,
      'a:{id}=b.{other}': /whole segment/,
      'a:{id}=b.*': /wildcard/,
      spacez: /dialect/,
      spaces: /REDIS_URL/,
    };
    for (const [redisIngress, message] of Object.entries(faults))
      await assert.rejects(startServer({ redisIngress }, {}), message);
  });
});

describe('dialects on two hosts', { ...needsRedis, concurrency: true }, () => {
  it("a space's run is read, marked and cancelled through the other host", async (t) => {
    const backend = await startBackend(t);
    const [here, there] = (await startFleet(t, 2, { agentUrl: backend.url })).hosts;
    const space = await listen(t, `${there.url}/api/spaces/s1/events`, ada);
    const { runId } = (
      await here.http('POST', '/api/spaces/s1/runs', {
        token: ada,
        body: { agentEntityId: 'bot', input: 'Go' },
      })
    ).json;
    const call = (await backend.next())
      .emit('tool.call', { call_id: 'a', name: 'send_message', arguments: { text: 'Hi' } })
      .emit('tool.result', { call_id: 'a' });
    const { messageId } = await space.next('smartSpace.message');
    assert.equal((await here.http('GET', '/api/spaces/s1/read', { token: ada })).json.unreadCount, 1);
    await there.http('POST', '/api/spaces/s1/read', { token: ada, body: { lastMessageId: messageId } });
    assert.equal((await here.http('GET', '/api/spaces/s1/read', { token: ada })).json.unreadCount, 0);
    await there.http('POST', `/api/runs/${runId}/cancel`, { token: ada });
    await Promise.all([call.closed, space.next('agent.inactive')]);
    assert.deepEqual(space.types(), [
      'run.started',
      'agent.active',
      'tool-call.start',
      'tool-input-delta',
      'tool-call.complete',
      'smartSpace.message',
      'run.cancelled',
      'agent.inactive',
    ]);
  });

  it('a space learns that a run has failed when its host is cut off', async (t) => {
    const backend = await startBackend(t);
    const options = { agentUrl: backend.url, streamIdleTimeout: '3s', redisTimeout: '1s' };
    const { redis, hosts, add } = await startFleet(t, 1, options);
    const proxy = await TcpProxy.start(redis.port);
    const doomed = await add({ redisUrl: `redis://127.0.0.1:${proxy.port}`, logLevel: 'silent' });
    const space = await listen(t, `${hosts[0].url}/api/spaces/s1/events`, ada);
    const { runId } = (
      await doomed.http('POST', '/api/spaces/s1/runs', {
        token: ada,
        body: { agentEntityId: 'bot', input: 'Go' },
      })
    ).json;
    (await backend.next()).emit('tool.start', { call_id: 'a', name: 'send_message' });
    const { streamId } = await space.next('tool-call.start');
    await proxy.close();
    assert.equal((await space.next('tool-call.error')).streamId, streamId);
    assert.equal((await space.next('run.failed')).runId, runId);
  });

  it('an execution that is piped to the other host reaches its caller and a colleague there', async (t) => {
    const backend = await startBackend(t);
    const [here, there] = (await startFleet(t, 2, { agentUrl: backend.url })).hosts;
    const [caller, colleague] = [
      await platformClient(here, ada),
      await platformClient(there, await token({ sub: 'bob', org_id: 'acme' })),
    ];
    await colleague.ask('subscribe', 's', { channel: 'executions' });
    caller.send({ type: 'execute', payload: { agent_id: 'a1', input: 'Hi' } });
    const call = await backend.next();
    call.answer(202);
    await there.http('POST', `/v1/topics/${call.body.topic}/streams?id=${call.body.run_id}`, {
      body: 'Hello',
    });
    for (const client of [caller, colleague]) {
      assert.equal((await client.next('execution_complete')).payload.output, 'Hello');
      assert.deepEqual(
        client.of('execution_').map(({ type }) => type),
        ['execution_start', 'execution_token', 'execution_complete'],
      );
    }
  });

  it('a room has one chat and one presence, and an event-bus id resumes on either host', async (t) => {
    const [here, there] = (await startFleet(t, 2)).hosts;
    const room = await listen(t, `${there.url}/api/events/channel:general`, ada);
    await listen(
      t,
      `${here.url}/api/events/channel:general`,
      await token({ sub: 'bob', rooms: ['general'] }),
    );
    await here.http('POST', '/api/chat/messages', { token: ada, body: { content: 'Hi' } });
    await Promise.all([room.next('chat'), room.events.take(({ userId }) => userId === 'bob')]);

    const path = `/api/v1/user/me/events?token=${ada}`;
    const first = await fetchBlocks(t, here.url + path);
    for (const type of ['one', 'two']) await there.publish('user.ada.events', {}, { type });
    const second = await fetchBlocks(t, there.url + path, {
      headers: { 'Last-Event-ID': (await first.next('one')).id! },
    });
    await second.next('two');
    assert.deepEqual(second.names(), ['two']);
  });
});

it('Redis ingress enters once on a cluster, whichever node is published to', needsRedis, async (t) => {
  await using cluster = await RedisCluster.start();
  const options = { redisUrl: cluster.url, redisIngress: ORDERS };
  await using one = await startHost(t, options);
  await using other = await startHost(t, options);
  const readers = [await one.connect(ada), await other.connect(ada)];
  for (const reader of readers) await reader.subscribe('user.ada.orders');
  for (const node of cluster.masters) await node.call('publish', 'orders:ada', '{}');
  await readers[0].frames.until(() => readers[0].messages.length === cluster.masters.length);
  await cluster.masters[0].call('publish', 'orders:ada', '{"type":"last"}');
  for (const reader of readers)
    assert.equal((await reader.message('last')).offset, cluster.masters.length + 1);
});
