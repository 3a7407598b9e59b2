import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { decodeTime } from 'ulid';
import { Inbox } from '../support/inbox.ts';
import { onEveryShape, serviceToken, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';

onEveryShape({}, (server) => {
  test("Node's own WebSocket goes through HIP-56's whole lifecycle", async () => {
    const socket = new WebSocket(server().wsUrl);
    const frames = new Inbox<any>();
    socket.onmessage = ({ data }) => frames.push(JSON.parse(data));
    await once(socket, 'open');
    const topic = 'life.one';
    for (const frame of [
      { type: 'auth', token: `Bearer ${serviceToken}` },
      { type: 'subscribe', topics: [topic] },
      { type: 'publish', topic, message_type: 'token', data: { content: 'Hi' }, ttl: 60 },
    ])
      socket.send(JSON.stringify(frame));
    const { id, timestamp, epoch, ...message } = await frames.take(({ type }) => type === 'message');
    socket.send('{"type":"unsubscribe","topics":["life.one"]}');
    await frames.take(({ type }) => type === 'unsubscribed');
    await server().publish(topic, 'unheard');
    socket.send('{"type":"ping","ref":7}');
    assert.deepEqual(await frames.take(({ type }) => type === 'pong'), { type: 'pong', ref: 7 });
    socket.close(1000);
    const [closing] = await once(socket, 'close');

    assert.deepEqual(
      frames.all.map(({ type }) => type),
      ['auth.ok', 'subscribed', 'presence.snapshot', 'message', 'unsubscribed', 'pong'],
    );
    assert.deepEqual(frames.all[1].positions, { [topic]: { epoch, offset: 0 } });
    const sender = { type: 'service', id: 'backend' };
    assert.deepEqual(message, {
      type: 'message',
      message_type: 'token',
      topic,
      data: { content: 'Hi' },
      sender,
      ttl: 60,
      offset: 1,
    });
    assert.equal(decodeTime(id.replace(/^msg_/, '')), timestamp);
    assert.deepEqual([closing.code, closing.wasClean], [1000, true]);
  });

  test('a token may come in the URL or a header, on either port', async () => {
    const clients = [
      new SocketClient(`${server().wsUrl}?token=${serviceToken}`),
      new SocketClient(`${server().url.replace('http', 'ws')}/ws`, {
        headers: { authorization: `Bearer ${serviceToken}` },
      }),
    ];
    for (const client of clients) assert.match((await client.next('auth.ok')).client_id, /^cl_/);
    await Promise.all(clients.map((client) => client.close()));
  });

  test("a proxy's own password is not taken for a token", async () => {
    const client = await SocketClient.open(server().wsUrl, serviceToken, {
      headers: { authorization: 'Basic YTpi' },
    });
    assert.match(client.clientId, /^cl_/);
    await client.close();
  });

  test('a bad token closes the connection, and nothing works without one', async () => {
    const client = await server().connect(null);
    assert.equal((await client.subscribe('system.news')).code, 'unauthenticated');
    assert.equal((await client.publish('system.news', 1)).code, 'unauthenticated');
    const reply = await client.request({ type: 'auth', token: 'nonsense' });
    assert.deepEqual([reply.type, reply.code], ['auth.error', 'invalid_token']);
    assert.deepEqual(await client.closed, { code: 4001, reason: 'invalid_token' });
  });

  test('all subscribers see one order, in which each publisher keeps its own', async () => {
    const [readers, writers] = await Promise.all(
      [5, 4].map((length) => Promise.all(Array.from({ length }, () => server().connect()))),
    );
    await Promise.all(readers.map((reader) => reader.subscribe('order.one', { presence: false })));
    for (let n = 0; n < 250; n++)
      writers.forEach((writer, by) => writer.send({ type: 'publish', topic: 'order.one', data: { by, n } }));
    for (const reader of readers) await reader.frames.until(() => reader.frames.all.at(-1).offset === 1000);
    const [{ messages }] = readers;
    assert.deepEqual(
      messages.map(({ offset }) => offset),
      Array.from({ length: 1000 }, (_, index) => index + 1),
    );
    assert.deepEqual(
      messages.map(({ id }) => id),
      messages.map(({ id }) => id).sort(),
    );
    for (const by of writers.keys())
      assert.ok(messages.filter(({ data }) => data.by === by).every(({ data }, n) => data.n === n));
    for (const reader of readers) assert.deepEqual(reader.messages, messages);
  });

  test('wildcards match existing and new topics, and an overlap delivers once', async () => {
    await server().publish('wild.old.events', 0);
    const reader = await server().connect();
    const { positions } = await reader.subscribe(['wild.*.events', 'wild.**.events', 'wild.new.events']);
    assert.equal(positions['wild.old.events'].offset, 1);
    const topics = ['wild.old.events', 'wild.new.events', 'wild.a.b.events', 'wild.c.events'];
    for (const topic of ['wild.events', 'wild.a.other', ...topics]) await server().publish(topic, 1);
    await reader.frames.until(() => reader.messages.length === 4);
    await reader.request({ type: 'unsubscribe', topics: ['wild.**.events'] });
    for (const topic of ['wild.a.b.events', 'wild.c.events']) await server().publish(topic, 2);
    await reader.frames.until(() => reader.messages.length === 5);
    assert.deepEqual(reader.messages.map(({ topic }) => topic).sort(), [...topics, 'wild.c.events'].sort());
  });

  test("a wildcard gets all of a new topic's first burst, though history keeps less", async () => {
    const [reader, writer] = [await server().connect(), await server().connect()];
    await reader.subscribe('burst.*');
    for (let n = 0; n < 500; n++) writer.send({ type: 'publish', topic: 'burst.new', data: n });
    await reader.frames.until(() => reader.frames.all.at(-1).offset === 500);
    assert.equal(reader.messages.length, 500);
  });

  test('a user gets what the rules give, and the server sets the sender', async () => {
    const user = await server().connect(await token({ sub: 'ada', pubsub: { publish: ['user.ada.out'] } }));
    assert.equal((await user.subscribe(['user.ada.in', 'user.bob.in'])).code, 'forbidden');
    assert.equal((await user.publish('user.ada.in', 1)).code, 'forbidden');
    await user.subscribe('user.**');
    await server().publish('user.bob.in', 'secret');
    await user.publish('user.ada.out', 1, { sender: { type: 'service', id: 'root' } });
    assert.deepEqual((await user.message()).sender, { type: 'user', id: 'ada' });
    assert.equal(user.messages.length, 1);
  });

  test('a repeated idempotency key returns the first result', async () => {
    const client = await server().connect();
    const [first, second] = await Promise.all(
      [1, 2].map((data) => client.publish('once.one', data, { idempotency_key: 'k' })),
    );
    const viaRest = await server().http('POST', '/v1/topics/once.one/messages', {
      body: { data: 3 },
      headers: { 'Idempotency-Key': 'k' },
    });
    assert.deepEqual([second.id, viaRest.json.id], [first.id, first.id]);
    assert.equal((await client.publish('once.one', 4, { idempotency_key: 'other' })).offset, 2);
  });

  test('a transient message is delivered, with no offset, and not kept', async () => {
    const client = await server().connect();
    await client.subscribe('brief.one');
    await client.publish('brief.one', 1, { transient: true });
    assert.equal('offset' in (await client.message()), false);
    assert.deepEqual((await server().http('GET', '/v1/topics/brief.one/history')).json, {
      messages: [],
      has_more: false,
      gap: false,
    });
  });

  test('bad frames get coded errors, and the connection goes on', async () => {
    const client = await server().connect();
    const publish = (fields: string) => `{"type":"publish","topic":"bad.one",${fields}}`;
    const cases: [string | Buffer, string, RegExp][] = [
      ['{"type":', 'invalid_json', /expected a value/],
      ['', 'invalid_json', /end of the text/],
      [Buffer.from(publish('"data":"\xff"'), 'latin1'), 'invalid_json', /UTF-8/],
      ['[]', 'invalid_message', /must be a JSON object/],
      ['{}', 'invalid_message', /needs a "type"/],
      ['{"type":"shout"}', 'invalid_message', /"shout"/],
      ['{"type":"ping","ref":{}}', 'invalid_message', /"ref"/],
      ['{"type":"subscribe","topics":"a"}', 'invalid_message', /"topics" must be array/],
      [
        '{"type":"subscribe","topics":["a"],"resume":{"a":{"epoch":"x"}}}',
        'invalid_message',
        /resume.a.offset/,
      ],
      ['{"type":"subscribe","topics":["a b"]}', 'invalid_topic', /contains " "/],
      ['{"type":"publish","topic":"a.*","data":1}', 'invalid_topic', /wildcard/],
      ['{"type":"publish","data":1}', 'invalid_topic', /required/],
      [publish('"ttl":1'), 'invalid_message', /"data" is required/],
      [publish('"data":1,"ttl":-1'), 'invalid_message', /"ttl"/],
      [publish('"data":1,"message_type":5'), 'invalid_message', /type" must be string/],
      [publish('"data":1,"message_type":"presence.join"'), 'invalid_message', /Only the server/],
      [publish(`"data":${'['.repeat(65)}${']'.repeat(65)}`), 'invalid_message', /nesting/],
      [publish(`"data":"${'x'.repeat(256 * 1024)}"`), 'message_too_large', /262144/],
      [publish(`"data":"${'x'.repeat(3 * 1024 * 1024)}"`), 'message_too_large', /bytes/],
    ];
    for (const [frame, code, message] of cases) {
      // A text frame that is not UTF-8 would close the connection.
      client.socket.send(frame, { binary: typeof frame !== 'string' });
      const error = await client.next('error');
      assert.equal(error.code, code, String(frame).slice(0, 80));
      assert.match(error.message, message);
    }
    assert.equal((await client.publish('bad.one', 'x'.repeat(256 * 1024 - 2))).offset, 1);
  });

  test('frames that only look like those before them are still read for what they say', async () => {
    const [client, reader] = [await server().connect(), await server().connect()];
    await reader.subscribe('alike.*');
    const frame = (topic: string, data: string, rest = ',"ttl":9}') =>
      `{"type":"publish","topic":"${topic}","data":${data}${rest}`;
    const usual = Array.from({ length: 20 }, (_, n) => frame('alike.a', `${n}`));
    const odd = [
      frame('alike.\\u0061', '20'),
      frame('alike.a', '[\n21]'),
      frame('alike.a', '0', ',"data":22}'),
      frame('alike.a', '23', ',"ttl":8}'),
    ];
    const bad = [
      frame('alike a', '1'),
      frame('alike.a', '{"a":}'),
      frame('alike.a', '1', ',"ttl":9}}'),
      frame('alike.a', '1', ',"ttl":9'),
    ];
    for (const text of [...usual, ...bad, ...odd, frame('alike.a', '24')]) client.send(text);
    await reader.frames.until(() => reader.messages.length === 25);
    assert.deepEqual(
      reader.messages.flatMap(({ data }) => data),
      [...Array(25).keys()],
    );
    assert.deepEqual(
      reader.messages.slice(19).map(({ ttl }) => ttl),
      [9, 9, 9, undefined, 8, 9],
    );
    const { messages } = (await server().http('GET', '/v1/topics/alike.a/history')).json;
    assert.deepEqual(
      messages,
      reader.messages.map(({ message_type, ...rest }) => ({ ...rest, type: message_type })),
    );
    for (const code of ['invalid_topic', 'invalid_json', 'invalid_json', 'invalid_json'])
      assert.equal((await client.next('error')).code, code);
  });

  test('what a publisher sends just before it closes is still published', async () => {
    const [client, reader] = [await server().connect(null), await server().connect()];
    await reader.subscribe('parting.one');
    client.send({ type: 'auth', token: serviceToken });
    for (let n = 0; n < 50; n++) client.send({ type: 'publish', topic: 'parting.one', data: n });
    client.socket.close(1000);
    await reader.frames.until(() => reader.messages.length === 50);
    assert.equal((await client.closed).code, 1000);
  });

  test('broken framing is named, and closes that connection', async () => {
    const client = await server().connect();
    client.socket.send('{}', { mask: false });
    assert.match((await client.next('error')).message, /must be masked/);
    assert.equal((await client.closed).code, 1002);
  });

  test('a message in fragments, or in a binary frame, is read like any other', async () => {
    const client = await server().connect();
    client.socket.send('{"type":"pi', { fin: false });
    client.socket.ping('between');
    client.socket.send('ng","ref":1}', { fin: true });
    client.socket.send(Buffer.from('{"type":"ping","ref":2}'));
    assert.equal(String((await once(client.socket, 'pong'))[0]), 'between');
    assert.deepEqual([(await client.next('pong')).ref, (await client.next('pong')).ref], [1, 2]);
  });
});
