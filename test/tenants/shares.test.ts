import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { startAuthority } from '../access/fixtures.ts';
import { textOf, write } from '../bridge/hosts.ts';
import { get, openRequest } from '../production/support/clients.ts';
import { newFolder } from '../storage/folder.ts';
import { Pipe } from '../streams/support/pipe.ts';
import { eventually } from '../support/inbox.ts';
import { adminToken, startTestServer, type TestServer, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { bystander, list, names, userToken } from './support.ts';

describe('at 512 MB, one user harms nobody', () => {
  let server: TestServer;
  before(async () => (server = await startTestServer({ workers: 2, maxMemory: '512MB' })));
  after(() => server.close());
  const connect = async (id: string) => server.connect(await userToken(id));

  test('with intricate wildcards and long resume keys', async () => {
    const noticedNothing = await bystander(server);
    const client = await connect('intricate');
    const wildcards = list(1000, (n) => list(80, (at) => ((n >> (at % 10)) & 1 ? '*' : '**')).join('.'));
    const keys = list(20, (n) => [`${'a.'.repeat(119)}k${n}`, { epoch: 'AAAAAAAA', offset: 1 }]);
    const resume = Object.fromEntries(keys);
    assert.equal((await client.subscribe(wildcards, { resume })).code, 'subscription_limit');
    assert.equal((await client.subscribe(wildcards.slice(0, 10), { resume })).gaps.length, 20);
    await noticedNothing();
  });

  test('with long wildcards that match nothing', async () => {
    const noticedNothing = await bystander(server);
    const client = await connect('long');
    const wildcards = list(1000, (n) => `n${n}.${'a.'.repeat(122)}*`);
    assert.equal((await client.subscribe(wildcards)).code, 'subscription_limit');
    const ordinary = list(1000, (n) => `org.acme.team${n}.*.events`);
    assert.equal((await client.subscribe(ordinary)).type, 'subscribed');
    await client.close();
    await noticedNothing();
  });

  test('with a heavy presence update in every topic', async () => {
    const noticedNothing = await bystander(server);
    const clients = await Promise.all(list(3, () => connect('heavy')));
    for (const [n, client] of clients.entries()) {
      assert.equal((await client.subscribe(names(`user.heavy.c${n}`, 1000))).type, 'subscribed');
      const update = { type: 'presence.update', data: { a: list(1300, () => ({})) } };
      assert.equal((await client.request(update)).code, 'share_exceeded');
    }
    await Promise.all(clients.map((client) => client.close()));
    await noticedNothing();
  });

  test('with 26,000 subscriptions on 40 connections', async () => {
    const noticedNothing = await bystander(server);
    const clients = await Promise.all(list(40, () => connect('hoarder')));
    const replies = await Promise.all(
      clients.map((client, n) => client.subscribe(names(`system.c${n}`, 650))),
    );
    assert.deepEqual(
      new Set(replies.map(({ type, code }) => code ?? type)),
      new Set(['subscribed', 'subscription_limit']),
    );
    assert.equal((await (await connect('other')).subscribe(names('system.other', 1000))).type, 'subscribed');
    await noticedNothing();
    await server.closeClients();
  });

  test('with unfinished frames and bodies', async () => {
    const noticedNothing = await bystander(server);
    const as = await userToken('unfinished');
    const clients = await Promise.all(list(24, () => server.connect(as)));
    for (const { socket } of clients) socket.send(' '.repeat(1_000_000), { fin: false });
    assert.equal((await Promise.any(clients.map((client) => client.next('error')))).code, 'share_exceeded');
    const uploads = list(4, () => openRequest(`${server.url}/v1/messages`, 'POST', { authorization: as }));
    for (const { request } of uploads) request.write(' '.repeat(7_000_000));
    assert.equal((await Promise.any(uploads.map(({ answer }) => answer()))).status, 429);
    await server.publish('large', 'x'.repeat(250_000));
    for (const { request } of uploads) request.destroy();
    await noticedNothing();
  });

  test('with frames and bodies of nothing but empty objects', async () => {
    const [as, dense] = [await userToken('dense'), list(80_000, () => ({}))];
    const client = await server.connect(as);
    assert.equal((await client.subscribe('user.dense.a', { unknown: dense })).type, 'subscribed');
    const { code, message } = await client.subscribe('user.dense.a', { resume: dense });
    assert.deepEqual([code, message], ['message_too_large', '"resume" has too many objects and arrays']);
    const { json } = await server.http('POST', '/v1/subscribe', { token: as, body: { topics: dense } });
    assert.equal(json.code, 'message_too_large');
    // What is only passed on may have any shape.
    assert.equal((await client.publish('user.dense.a', dense)).type, 'published');
  });

  test('with a thousand topics, which it leaves in its turns', async () => {
    const [as, topics] = [await userToken('leaver'), names('user.leaver', 1000)];
    const members = async () => (await server.http('GET', `/v1/topics/${topics.at(-1)}/presence`)).json.count;
    const client = await server.connect(as);
    await client.subscribe(topics);
    assert.equal((await client.request({ type: 'unsubscribe', topics })).type, 'unsubscribed');
    assert.equal(await members(), 0);
    await client.subscribe(topics);
    assert.equal(await members(), 1);
    await client.close();
    await eventually(async () => (await members()) === 0);
  });

  test('with pipes that each stop inside a large event, or ask for a large window', async () => {
    const noticedNothing = await bystander(server);
    const authorization = await userToken('piper');
    const open = (topic: string, headers = {}) =>
      new Pipe(server, topic, 'format=openai', { authorization, ...headers });
    const unfinished = `data: {"choices":[{"delta":{"content":"${'x'.repeat(6 * 2 ** 20)}`;
    // Five, so that one of the two shards has three.
    for (const start of [
      (topic: string) => open(topic).write(unfinished),
      (topic: string) => open(topic, { 'content-encoding': 'br' }),
    ]) {
      const pipes = names('user.piper', 5).map(start);
      const isEnded = ({ message }) => /hold too much that is unfinished/.test(message);
      const { code } = await Promise.any(
        pipes.map(({ answer }) => answer.then((each) => (isEnded(each) ? each : Promise.reject(each)))),
      );
      assert.equal(code, 'stream_too_large');
      for (const { request } of pipes) request.destroy();
    }
    await noticedNothing();
  });

  test('with parts that take far more as values than as text, and a reader that would keep them', async () => {
    const as = await userToken('parts');
    const client = await server.connect();
    const path = '/v1/ai-sdk/user.parts.a/stream';
    const add = (n: number) =>
      write(client, 'user.parts.a', 'part.add', {
        part: { type: 'data', name: 'a', id: `p${n}`, data: list(80_000, () => ({})) },
      });
    await write(client, 'user.parts.a', 'stream.start');
    const response = await fetch(server.url + path, { headers: { authorization: as } });
    const read = response.text();
    for (let n = 0; n < 5; n++) assert.equal((await add(n)).type, 'published');
    assert.match((await read).slice(-300), /hold too much/);
  });

  test('with open streams in a shared topic', async () => {
    const client = await server.connect(await token({ sub: 'opener', pubsub: { publish: ['shared'] } }));
    const open = (id: string) =>
      client.publish('shared', { stream_id: id }, { message_type: 'stream.start' });
    const replies = await Promise.all(list(100, (n) => open(`s${n}`)));
    assert.equal(replies.filter(({ code }) => code === 'stream_limit').length, 75);
    await server.publish('shared', { stream_id: 'answer' }, { type: 'stream.start' });
    await client.publish('shared', { stream_id: 's0' }, { message_type: 'message.complete' });
    assert.equal((await open('again')).type, 'published');
  });
});

// The budgets are small, so that a few thousand names do what hundreds of thousands would to the defaults.
describe('topics with no messages', () => {
  let server: TestServer;
  before(
    async () =>
      (server = await startTestServer({ workers: 2, historyMaxBytes: '1MB', maxMatchedTopics: 1000 })),
  );
  after(() => server.close());

  test("push out nobody's history, however many come and go", async () => {
    const noticedNothing = await bystander(server);
    const client = await server.connect(await userToken('churn'));
    for (const topics of list(6, (n) => names(`system.r${n}`, 1000))) {
      assert.equal((await client.subscribe(topics)).type, 'subscribed');
      await client.request({ type: 'unsubscribe', topics });
    }
    const { shards } = (await server.http('GET', '/v1/stats', { token: adminToken })).json;
    assert.ok(shards.every(({ topics }) => topics < 1500));
    await noticedNothing();
  });

  test("are no part of others' wildcards, which still see who is there", async () => {
    const noticedNothing = await bystander(server);
    const [user, service] = [await server.connect(await userToken('reader')), await server.connect()];
    await Promise.all([user.subscribe('system.**'), service.subscribe('user.**')]);
    for (const prefix of ['system.a', 'system.b', 'user.empty.a', 'user.empty.b'])
      await (await server.connect(await userToken('empty'))).subscribe(names(prefix, 600));
    await service.frames.take(({ topic }) => topic === 'user.empty.b.t599');

    const late = await server.connect();
    assert.deepEqual((await late.subscribe('user.empty.*.t7')).positions, {});
    assert.equal((await late.next('presence.snapshot')).members[0].user_id, 'empty');
    assert.equal((await server.http('GET', '/v1/topics/user.empty.*.t7/presence')).json.count, 2);
    await Promise.all([server.publish('system.a.t7', 1), server.publish('user.empty.a.t7', 2)]);
    const firsts = await Promise.all([user, service, late].map((client) => client.message()));
    assert.deepEqual(
      firsts.map(({ data }) => data),
      [1, 2, 2],
    );
    await noticedNothing();
  });
});

describe('shares', { concurrency: true }, () => {
  test('a user past its share of history is refused on every shard, and others keep theirs', async () => {
    await using server = await startTestServer({ workers: 2, historyMaxBytes: '2MB' });
    const noticedNothing = await bystander(server);
    const client = await server.connect(await userToken('writer'));
    const replies = [];
    for (const topic of names('user.writer', 200))
      replies.push(await client.publish(topic, 'x'.repeat(20_000)));
    assert.deepEqual(
      new Set(replies.map(({ type, code }) => code ?? type)),
      new Set(['published', 'share_exceeded']),
    );
    const ending = [{ stream_id: 'new', content: 'x' }, { message_type: 'message.complete' }] as const;
    assert.equal((await client.publish('user.writer.t0', ...ending)).code, 'share_exceeded');
    await noticedNothing();
  });

  test("history that comes back from DATA_DIR is still its writer's", async () => {
    const options = { dataDir: newFolder(), historyMaxBytes: '2MB' };
    const content = 'x'.repeat(20_000);
    {
      await using server = await startTestServer(options);
      const [writer, streamer, ada] = await Promise.all(
        ['writer', 'streamer', 'ada'].map(async (id) => server.connect(await userToken(id))),
      );
      await ada.publish('user.ada.notes', content);
      for (const topic of names('user.writer', 30)) await writer.publish(topic, content);
      for (const topic of names('user.streamer', 30)) {
        await write(streamer, topic, 'token', { content });
        await write(streamer, topic, 'message.complete');
      }
    }
    await using server = await startTestServer(options);
    const publish = async (id: string) =>
      (await (await server.connect(await userToken(id))).publish(`user.${id}.more`, content)).code;
    assert.deepEqual(await Promise.all(['writer', 'streamer', 'ada'].map(publish)), [
      'share_exceeded',
      'share_exceeded',
      undefined,
    ]);
  });

  test('when history is full, its largest holder gives way', async () => {
    await using server = await startTestServer({ historyMaxBytes: '1MB' });
    const ada = await server.connect(await userToken('ada'));
    await ada.publish('user.ada.notes', 'mine');
    const messages = names('bulk', 1000).map((topic) => ({ topic, data: 'x'.repeat(2000) }));
    await server.http('POST', '/v1/messages', { body: { messages } });
    const kept = async (topic: string) =>
      (await server.http('GET', `/v1/topics/${topic}/history`)).json.messages.length;
    assert.deepEqual(
      [await kept('user.ada.notes'), await kept('bulk.t0'), await kept('bulk.t999')],
      [1, 0, 1],
    );
  });

  test('when subscriptions are full, their largest holder gives way', async () => {
    await using server = await startTestServer({ subscriptionsMaxBytes: '1MB' });
    const hold = async (id: string, count: number) => {
      const client = await server.connect(await userToken(id));
      return { client, reply: await client.subscribe(names(`system.${id}`, count)) };
    };
    const [largest] = await Promise.all([hold('a', 98), hold('b', 90), hold('c', 90), hold('d', 90)]);
    assert.equal((await hold('alike', 90)).reply.code, 'unavailable');
    assert.equal((await hold('modest', 40)).reply.type, 'subscribed');
    assert.equal((await largest.client.closed).code, 1012);
  });

  test("one user's stalled readers are closed, and not another's that holds less", async () => {
    await using server = await startTestServer({ slowReadersTotalBytes: '16MB', historyMaxMessages: 1 });
    const stall = async (id: string) => {
      const client = await server.connect(await userToken(id));
      await client.subscribe([`user.${id}.feed`, `user.${id}.here`]);
      client.socket.pause();
      return client;
    };
    const [slow] = await Promise.all([stall('slow'), ...list(20, () => stall('many'))]);
    for (let n = 0; n < 12; n++) await server.publish('user.slow.feed', 'x'.repeat(250_000));
    const members = async () => (await server.http('GET', '/v1/topics/user.many.here/presence')).json.count;
    while ((await members()) > 5) await server.publish('user.many.feed', 'x'.repeat(250_000));
    slow.socket.resume();
    await slow.frames.until(() => slow.messages.length === 12);
  });

  test("one user's questions to AUTHZ_URL hold up nobody else's", async (t) => {
    const release = Promise.withResolvers();
    const hook = await startAuthority(t, ({ user_id }) => user_id === 'ada' || release.promise);
    await using server = await startTestServer({ authzUrl: hook.url, authzTimeout: 60 });
    const clients = await Promise.all(list(20, async () => server.connect(await userToken('nosy'))));
    const replies = clients.map((client, n) =>
      client.subscribe(list(128, (at) => `chat.session.c${n}s${at}`)),
    );
    assert.equal((await Promise.any(replies)).code, 'share_exceeded');
    const ada = await server.connect(await userToken('ada'));
    assert.equal((await ada.subscribe('chat.session.own')).type, 'subscribed');
    release.resolve(false);
    await Promise.all(replies);
  });

  test("one user's events leave room in the webhook's queue", async (t) => {
    const release = Promise.withResolvers();
    const hook = await startAuthority(t, ({ data }) => data.topic === 'system.wanted' || release.promise);
    const webhookSecret = `whsec_${btoa('a-secret-for-a-test-of-webhooks')}`;
    await using server = await startTestServer({
      webhookUrl: hook.url,
      webhookSecret,
      webhookQueueBytes: '256KB',
      logLevel: 'fatal',
    });
    await (await server.connect(await userToken('busy'))).subscribe(names('system.busy', 1000));
    await (await server.connect(await userToken('ada'))).subscribe('system.wanted');
    await eventually(() => hook.calls.some(({ data }) => data.topic === 'system.wanted'));
    release.resolve(true);
  });

  test("a user's flood of tokens to its own readers is put off, and each still gets all of it", async () => {
    await using server = await startTestServer({});
    const [as, topic] = [await userToken('echo'), 'user.echo.answer'];
    const readers = await Promise.all(list(12, () => server.connect(as)));
    const options = [{}, { throttle_ms: 20 }, { filter: { types: ['token', 'message.complete'] } }];
    for (const [n, reader] of readers.entries()) await reader.subscribe(topic, options[n % 3]);
    const words = list(6000, (n) => `${n} `);
    const body = words.map((content) => `${JSON.stringify({ type: 'token', data: { content } })}\n`).join('');
    const { json } = await server.http('POST', `/v1/topics/${topic}/streams?format=ndjson`, {
      token: as,
      body,
    });
    assert.equal(json.status, 'completed');
    for (const reader of readers) {
      await reader.message('message.complete');
      assert.ok(textOf(reader.messages) === words.join(''));
    }
    // Plain readers with room in their sockets get merged tokens only if they were put off.
    assert.ok(readers.some(({ messages }, n) => n % 3 === 0 && messages.length < words.length));
  });

  test("a user's pipes that wait for their turns lose nothing", async () => {
    await using server = await startTestServer({});
    const [as, topics] = [await userToken('piper'), names('user.piper', 8)];
    const text = list(10_000, (n) => `${n} `).join('');
    const pipe = (topic: string, n: number) =>
      server.http('POST', `/v1/topics/${topic}/streams?format=text&id=s1`, {
        token: as,
        body: text.repeat(1 + (n % 3)),
      });
    await Promise.all(topics.map(pipe));
    for (const [n, topic] of topics.entries()) {
      const { json } = await server.http('GET', `/v1/topics/${topic}/streams/s1`);
      assert.ok(json.status === 'completed' && json.content === text.repeat(1 + (n % 3)));
    }
  });

  test("a user's linked streams that wait for their turns all get one", async () => {
    await using server = await startTestServer({});
    const [as, refs] = [await userToken('linker'), list(4, (n) => n + 1)];
    const link = await SocketClient.open(server.wsUrl.replace(/ws$/, 'v1/pipe'));
    for (const ref of refs) {
      link.send({ type: 'open', ref, token: as, topic: `user.linker.t${ref}`, id: 's1', attempt: 'a1' });
      await link.next('opened');
    }
    const body = Buffer.from('data: {"choices":[{"delta":{"content":"x"}}]}\n\n'.repeat(600));
    const records = refs.flatMap((ref) => {
      const head = Buffer.alloc(9);
      head.writeUInt32BE(body.length, head.writeUInt32BE(ref, 1));
      return [head.subarray(ref === 1 ? 0 : 1), body];
    });
    link.socket.send(Buffer.concat(records));
    const served = [];
    while (served.length < refs.length) served.push((await link.next('streaming')).ref);
    assert.deepEqual(served.sort(), refs);
    await link.close();
  });

  test("a user's requests that wait unparsed for their turns are all answered", async () => {
    await using server = await startTestServer({ rateLimitUser: 1000, maxMemory: '512MB' });
    const [noticedNothing, authorization] = [await bystander(server), await userToken('crowd')];
    const body = JSON.stringify({ data: 'x'.repeat(100_000), transient: true });
    const post = () => {
      const call = openRequest(`${server.url}/v1/topics/user.crowd.a/messages`, 'POST', { authorization });
      call.request.end(body);
      return call.answer();
    };
    // The first crowd makes it known as busy.
    await Promise.all(list(10, post));
    const answers = await Promise.all(list(30, post));
    assert.deepEqual(new Set(answers.map(({ status }) => status)), new Set([200]));
    await noticedNothing();
  });

  test("a busy user's socket that is refused unparsed has CORS headers, and others still connect", async (t) => {
    const release = Promise.withResolvers();
    const hook = await startAuthority(t, () => release.promise);
    await using server = await startTestServer({
      authzUrl: hook.url,
      authzTimeout: 60,
      maxConnectionsPerUser: 2,
    });
    const [noticedNothing, authorization] = [await bystander(server), await userToken('crowd')];
    await Promise.all(list(2, () => server.connect(authorization)));
    // To connect past its limit makes it known as busy.
    await assert.rejects(server.connect(authorization));
    const path = `${server.url}/v1/topics/chat.session.a/history`;
    const ask = () => get(path, { authorization, origin: 'https://app.example' });
    const answers = list(257, ask);
    await Promise.race(answers);
    const { status, headers } = await ask();
    assert.deepEqual(
      [status, headers['access-control-allow-origin'], headers.vary],
      [429, 'https://app.example', undefined],
    );
    await noticedNothing();
    release.resolve(true);
    await Promise.all(answers);
  });

  test('a user past its share of time is told to wait', async () => {
    await using server = await startTestServer({ rateLimitUser: 10 });
    const client = await server.connect(await userToken('eager'));
    const topics = names(`system.${'a'.repeat(230)}`, 500);
    let reply = await client.subscribe(topics);
    while (reply.type === 'subscribed') reply = await client.subscribe(topics);
    assert.deepEqual([reply.code, reply.retry_after_ms > 0], ['rate_limited', true]);
    assert.equal((await (await server.connect(await userToken('ada'))).subscribe(topics)).type, 'subscribed');
  });
});
