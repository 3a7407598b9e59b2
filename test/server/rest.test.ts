import assert from 'node:assert/strict';
import { isUtf8 } from 'node:buffer';
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { gzipSync } from 'node:zlib';
import { Ajv } from 'ajv';
import { needs, samples } from '../support/needs.ts';
import { adminToken, onEveryShape, serviceToken, startTestServer, token } from '../support/server.ts';

onEveryShape({}, (server) => {
  test('history pages from the newest back, each page oldest first', async () => {
    const messages = Array.from({ length: 70 }, (_, data) => ({ topic: 'pages.one', data }));
    await server().http('POST', '/v1/messages', { body: { messages } });
    const page = async (query: string) =>
      (await server().http('GET', `/v1/topics/pages.one/history?${query}`)).json;
    const newest = await page('');
    const older = await page(`before=${newest.messages[0].id}&limit=9999`);
    assert.deepEqual([newest.messages.length, newest.has_more, older.has_more], [50, true, false]);
    assert.deepEqual(
      [...older.messages, ...newest.messages].map(({ data }) => data),
      [...Array(70).keys()],
    );
    assert.deepEqual(
      (await page(`epoch=${newest.messages[0].epoch}&offset=68`)).messages.map(({ data }: any) => data),
      [68, 69],
    );
    for (const query of ['limit=0', 'limit=many', 'before=yesterday', 'epoch=A'])
      assert.equal((await page(query)).code, 'invalid_request');
  });

  test('a batch publishes in order, and a bad item costs only itself', async () => {
    const item = (data: unknown, topic = 'batch.one') => ({ topic, type: 'note', data });
    const body = { messages: [item(1), item(2, 'not a topic'), 7, { topic: 'batch.one' }, item(3)] };
    const send = async () =>
      (await server().http('POST', '/v1/messages', { body, headers: { 'idempotency-key': 'batch' } })).json
        .results;
    const results = await send();
    assert.deepEqual(
      results.map(({ offset, code }: any) => offset ?? code),
      [1, 'invalid_topic', 'invalid_message', 'invalid_message', 2],
    );
    assert.deepEqual(await send(), results);
    assert.equal(
      (await server().http('POST', '/v1/messages', { body: { messages: Array(1001).fill(item(1)) } })).status,
      413,
    );
  });

  test('data keeps its spelling, live and from history', async () => {
    const data = '{"z":9007199254740993,"a":1.0,"e":1e400,"s":"\\u00e9\\/é","z":-0}';
    const [socket, events] = [await server().connect(), await server().sse('topics=exact.one')];
    await Promise.all([socket.subscribe('exact.one'), events.next('subscribed')]);
    await server().http('POST', '/v1/topics/exact.one/messages', { body: `{"data":${data}}` });
    socket.send(`{"type":"publish","topic":"exact.one","data":${data}}`);
    for (const reader of [socket, socket, events, events]) await reader.message();
    await socket.subscribe('exact.one', { since: 0 });
    const history = await server().http('GET', '/v1/topics/exact.one/history');
    const count = (text: string) => text.split(`"data":${data},`).length - 1;
    assert.deepEqual(
      [socket.texts.join(), events.events.all.map(({ text }) => text).join(), history.text].map(count),
      [4, 2, 2],
    );
  });

  test('a body with a byte-order mark, in UTF-16, in a declared charset or gzipped is the same as the clean one', async () => {
    const text = '{"data":{"text":"café"}}';
    const bodies: [Buffer, Record<string, string>?][] = [
      [Buffer.from(`\ufeff${text}`)],
      [Buffer.from(`\ufeff${text}\r\n`, 'utf16le')],
      [Buffer.from(text, 'utf16le').swap16()],
      [Buffer.from(text, 'latin1'), { 'content-type': 'application/json; charset=ISO-8859-1' }],
      [gzipSync(text), { 'content-encoding': 'gzip' }],
    ];
    for (const [body, headers] of bodies)
      await server().http('POST', '/v1/topics/coded.one/messages', { body, headers });
    const { messages } = (await server().http('GET', '/v1/topics/coded.one/history')).json;
    assert.deepEqual(
      messages.map(({ data }: any) => data.text),
      bodies.map(() => 'café'),
    );
  });

  test('curl -d publishes with no JSON content type', needs('curl'), async () => {
    const url = `${server().url}/v1/topics/curl.one/messages`;
    const { stdout } = await promisify(execFile)('curl', [
      '-sS',
      '--http2',
      '-H',
      `Authorization: Bearer ${serviceToken}`,
      '-d',
      '{"data":"a+b%20c"}',
      url,
    ]);
    const { messages } = (await server().http('GET', '/v1/topics/curl.one/history')).json;
    assert.deepEqual([messages[0].id, messages[0].data], [JSON.parse(stdout).id, 'a+b%20c']);
  });

  test('errors have a code and the fitting status', async () => {
    const user = await token({ sub: 'ada' });
    const path = '/v1/topics/errors.one/messages';
    const cases: [string, string, object, number, string][] = [
      ['POST', path, { token: null }, 401, 'unauthenticated'],
      ['POST', `${path}?token=${serviceToken}`, { token: null }, 401, 'unauthenticated'],
      ['POST', path, { token: 'nonsense' }, 401, 'invalid_token'],
      ['POST', path, { token: user, body: { data: 1 } }, 403, 'forbidden'],
      ['POST', path, { body: '{"data":}' }, 400, 'invalid_json'],
      ['POST', path, { body: { data: 'x'.repeat(300_000) } }, 413, 'message_too_large'],
      ['POST', path, { body: { data: 'x'.repeat(5_000_000) } }, 413, 'message_too_large'],
      [
        'POST',
        path,
        { body: gzipSync(Buffer.alloc(50_000_000)), headers: { 'content-encoding': 'gzip' } },
        413,
        'message_too_large',
      ],
      ['POST', `/v1/topics/${'a'.repeat(300)}/messages`, { body: { data: 1 } }, 400, 'invalid_topic'],
      ['GET', '/v1/topics/a%2Fb/history', {}, 400, 'invalid_topic'],
      ['GET', '/v1/topics/user.bob.x/history', { token: user }, 403, 'forbidden'],
      ['GET', '/v1/topics/user.bob.x/presence', { token: user }, 403, 'forbidden'],
      ['GET', '/v1/topics', {}, 403, 'forbidden'],
      ['GET', path, {}, 405, 'method_not_allowed'],
      ['GET', '/nowhere', {}, 404, 'not_found'],
    ];
    for (const [method, target, options, status, code] of cases) {
      const answer = await server().http(method, target, options);
      assert.deepEqual([answer.status, answer.json.code], [status, code], `${method} ${target.slice(0, 60)}`);
    }
  });

  test('an admin lists the topics of all shards by name', async () => {
    for (const name of 'edcba') await server().publish(`listed.${name}`, 1);
    await (await server().connect()).subscribe('listed.a');
    const { topics, has_more } = (
      await server().http('GET', '/v1/topics?prefix=listed.&limit=3', { token: adminToken })
    ).json;
    assert.deepEqual(
      [topics.map(({ topic }: any) => topic), has_more],
      [['listed.a', 'listed.b', 'listed.c'], true],
    );
    assert.deepEqual([topics[0].subscribers, topics[0].members, topics[0].messages], [1, 1, 1]);
  });

  test('answers fit the OpenAPI document, and the probes need no token', async () => {
    const { paths } = (await server().http('GET', '/openapi.json', { token: null })).json;
    await server().publish('described.one', 1);
    for (const path of ['/healthz', '/readyz', '/v1/topics/{topic}/history', '/v1/topics/{topic}/presence']) {
      const { status, json } = await server().http(
        'GET',
        path.replace('{topic}', 'described.one'),
        path.endsWith('z') ? { token: null } : {},
      );
      assert.ok(
        new Ajv().validate(paths[path].get.responses[status].content['application/json'].schema, json),
        path,
      );
    }
  });
});

test('CORS admits the listed origins, for fetch and EventSource, and no others', async () => {
  await using server = await startTestServer({ corsOrigins: 'https://app.example/' });
  const preflight = (origin: string) =>
    server.http('OPTIONS', '/v1/subscribe', {
      token: null,
      headers: { origin, 'access-control-request-headers': 'authorization,last-event-id' },
    });
  const { status, headers } = await preflight('https://app.example');
  assert.deepEqual(
    [status, headers.get('access-control-allow-headers')],
    [204, 'authorization,last-event-id'],
  );
  assert.equal((await preflight('https://other.example')).headers.get('access-control-allow-origin'), null);
  const { response } = await server.sse('topics=a', serviceToken, { origin: 'https://app.example' });
  assert.equal(response.headers['access-control-allow-origin'], 'https://app.example');
  const refused = await server.http('GET', '/v1/topics', {
    token: null,
    headers: { origin: 'https://app.example' },
  });
  assert.equal(refused.headers.get('access-control-allow-origin'), 'https://app.example');
});

const suite = samples('json-suite/test_parsing');
test(
  'JSONTestSuite as payloads: y_ arrives as sent, n_ is refused, and i_ is either',
  { skip: suite.skip },
  async () => {
    await using server = await startTestServer({ workers: 2 });
    const client = await server.connect();
    await client.subscribe('suite');
    const names = readdirSync(suite.path);
    assert.ok(names.length > 300);
    for (const name of names) {
      const payload = readFileSync(join(suite.path, name));
      const wrap = (head: string) => Buffer.concat([Buffer.from(head), payload, Buffer.from('}')]);
      const { status } = await server.http('POST', '/v1/topics/suite/messages', { body: wrap('{"data":') });
      client.socket.send(wrap('{"type":"publish","ref":"x","topic":"suite","data":'), {
        binary: !isUtf8(payload),
      });
      const reply = await client.frames.take(({ type }) => type === 'published' || type === 'error');
      assert.equal(reply.type === 'published', status === 200, name);
      if (name[0] !== 'i') assert.equal(status, name[0] === 'y' ? 200 : 400, name);
      if (status !== 200) continue;
      for (const message of [await client.message(), await client.message()])
        assert.deepEqual(message.data, JSON.parse(String(payload)), name);
    }
  },
);
