import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { WebSocket } from 'ws';
import { PubSub } from '../../clients/js/src/index.ts';
import { Body } from '../../clients/js/src/pipe/body.ts';
import { Hosts, reader, textOf, write } from '../bridge/hosts.ts';
import { holds, stateOf } from '../streams/support/pipe.ts';
import { forSeeds } from '../support/random.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { adminToken, serviceToken, startTestServer, type TestServer, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { chunk, ENDING, tokens, words } from './support/provider.ts';

let count = 0;
const newTopic = () => `answers.a${++count}`;

/** The wire as docs/pipe-link.md has it, with no SDK. */
async function rawLink(t, host: TestServer) {
  const link = await SocketClient.open(`${host.url.replace('http', 'ws')}/v1/pipe`);
  t.after(() => link.close());
  const record = (ref: number, body: string | Buffer) => {
    const header = Buffer.alloc(8);
    header.writeUInt32BE(ref);
    header.writeUInt32BE(Buffer.byteLength(body), 4);
    return Buffer.concat([header, Buffer.from(body)]);
  };
  return Object.assign(link, {
    open: (ref: number, topic: string, fields = {}) =>
      link.send({ type: 'open', ref, token: serviceToken, topic, id: 's', attempt: 'b', ...fields }),
    bytes: (...records: [number, string | Buffer][]) =>
      link.socket.send(Buffer.concat([Buffer.from([0]), ...records.map((each) => record(...each))])),
    last: (ref: number) => link.frames.take((frame) => frame.ref === ref && /ended|refused/.test(frame.type)),
  });
}

for (const withRedis of [false, true]) {
  describe(
    withRedis ? 'on two hosts' : 'on one host',
    { ...(withRedis && needsRedis), concurrency: true },
    () => {
      let redis: TestRedis | undefined;
      let hosts: Hosts;
      let one: TestServer, other: TestServer;
      before(async () => {
        redis = withRedis ? await TestRedis.start() : undefined;
        hosts = new Hosts(redis?.url);
        one = await hosts.start();
        other = withRedis ? await hosts.start() : one;
      });
      after(async () => {
        await hosts[Symbol.asyncDispose]();
        await redis?.stop();
      });

      test('what gathered is one delta for each stream, and the ending carries the answer', async (t) => {
        const [a, b] = [newTopic(), newTopic()];
        const [watcher, link] = await Promise.all([reader(other, [a, b]), rawLink(t, one)]);
        link.open(1, a, { metadata: { turn: 1 } });
        link.open(2, b, { format: 'text' });
        link.bytes([1, tokens(['A', 'B', 'C'])], [2, 'x'], [1, tokens(['"D"'])], [2, 'y']);
        for (const ref of [1, 2])
          await link.frames.take((frame) => frame.type === 'streaming' && frame.ref === ref);
        link.bytes([1, chunk({ reasoning_content: 'H' }) + chunk({ reasoning_content: 'm' }) + ENDING]);
        link.send({ type: 'end', ref: 1 });
        const { status, messages } = await link.last(1);
        await watcher.message('message.complete');
        const deltas = (topic) =>
          watcher.messages.filter((each) => each.topic === topic && 'index' in each.data);
        assert.deepEqual(
          deltas(a).map(({ data }) => data.content),
          ['ABC"D"', 'Hm'],
        );
        assert.deepEqual(
          deltas(b).map(({ data }) => data.content),
          ['xy'],
        );
        assert.deepEqual(
          [status, textOf(messages), messages[0].data.metadata],
          ['completed', 'ABC"D"', { turn: 1 }],
        );
      });

      test('a body that is sent again gives the same stream, wherever it was cut and however often', (t) =>
        forSeeds(4, async (random) => {
          const call = (fields) => chunk({ tool_calls: [{ index: 0, ...fields }] });
          const body = Buffer.from(
            chunk({ reasoning_content: 'Let me ' }) +
              chunk({ reasoning_content: 'see' }) +
              tokens(words(30)) +
              call({ id: 'c', function: { name: 'add', arguments: '{"n' } }) +
              call({ function: { arguments: '":1}' } }) +
              tokens(words(30, 30)) +
              ENDING,
          );
          const [topic, direct] = [newTopic(), newTopic()];
          await one.http('POST', `/v1/topics/${direct}/streams?id=s`, { body });
          const watcher = await reader(other, topic);
          const cuts = Array.from({ length: 4 }, () => random.below(body.length - 50));
          for (const [index, cut] of [...cuts, body.length].entries()) {
            const link = await rawLink(t, random.pick([one, other]));
            link.open(1, topic, { returning: index > 0 });
            await link.next('opened');
            for (const piece of random.cut(body.subarray(0, cut), 2000)) link.bytes([1, piece]);
            link.send(cut === body.length ? { type: 'end', ref: 1 } : { type: 'ping' });
            // Some are left open, as a link is that has died unnoticed.
            if (cut < body.length) await link.next('pong').then(() => random.below(2) && link.close());
          }
          await watcher.message('message.complete');
          const essence = ({ epoch, offset, ...state }) => state;
          assert.deepEqual(essence(await stateOf(other, topic)), essence(await stateOf(one, direct)));
          const indexes = watcher.messages
            .filter((each) => each.message_type === 'token')
            .map(({ data }) => data.index);
          assert.deepEqual(indexes, [...indexes.keys()]);
          assert.equal(textOf(watcher.messages), words(30).join('') + words(30, 30).join(''));
        }));

      test('a body that differs from the log replaces it', async (t) => {
        const topic = newTopic();
        const [watcher, first, second] = await Promise.all([
          reader(one, topic),
          rawLink(t, one),
          rawLink(t, other),
        ]);
        first.open(1, topic, { format: 'text' });
        first.bytes([1, 'Hello']);
        await holds(one, topic, 'Hello');
        second.open(1, topic, { format: 'text', returning: true });
        await second.next('opened');
        second.bytes([1, 'Hel']);
        await second.next('streaming');
        second.bytes([1, 'p!']);
        second.send({ type: 'end', ref: 1 });
        assert.equal(textOf((await second.last(1)).messages), 'Help!');
        await watcher.message('stream.reset');
        assert.equal((await first.last(1)).code, 'stream_superseded');
      });

      test('after a log is lost, the later of two attempts wins, in whichever order they come back', async (t) => {
        for (const order of [
          ['a', 'b'],
          ['b', 'a'],
        ]) {
          const [topic, link] = [newTopic(), await rawLink(t, one)];
          const refOf = { a: 1, b: 2 };
          link.open(refOf[order[0]], topic, { attempt: order[0], returning: true });
          await link.next('opened');
          link.open(refOf[order[1]], topic, { attempt: order[1], returning: true });
          assert.equal((await link.last(refOf.a)).code, 'stream_superseded');
          link.bytes([refOf.b, 'Later']);
          link.send({ type: 'end', ref: refOf.b });
          assert.equal((await link.last(refOf.b)).status, 'completed');
        }
      });

      test('a backend that comes back with the token of another service writes nothing twice', async (t) => {
        const [topic, link] = [newTopic(), await rawLink(t, one)];
        for (const [index, text] of ['One', 'One two', 'One two three'].entries()) {
          const own = await token({ sub: `worker-${index}`, scope: 'pubsub:service' });
          link.open(index + 1, topic, { token: own, format: 'text', returning: index > 0 });
          link.bytes([index + 1, text]);
          await holds(one, topic, text);
        }
        link.send({ type: 'end', ref: 3 });
        assert.ok((await link.last(3)).messages.every(({ type }) => type !== 'stream.reset'));
      });

      test("a user who takes an id does not shut out the service's attempt that comes back to it", async (t) => {
        const [topic, link] = [newTopic(), await rawLink(t, one)];
        const user = await token({ sub: 'eve', pubsub: { publish: [topic] } });
        link.open(1, topic, { token: user, attempt: 'z' });
        await link.next('opened');
        link.open(2, topic, { returning: true });
        link.bytes([2, 'Ours']);
        link.send({ type: 'end', ref: 2 });
        assert.equal((await link.last(2)).status, 'completed');
      });

      test('a continued message keeps its beginning, wherever the link breaks', async (t) => {
        for (const sent of ['', 'tw']) {
          const [topic, first, second] = [newTopic(), await rawLink(t, one), await rawLink(t, other)];
          await one.http('POST', `/v1/topics/${topic}/streams?id=s`, { body: 'One ' });
          const watcher = await reader(other, topic);
          first.open(1, topic, { format: 'text', continue: true });
          first.bytes([1, sent]);
          if (sent) await holds(one, topic, `One ${sent}`);
          // A frame that cannot be read closes the link at once, while the stream may still be opening.
          first.send('{');
          await watcher.message('stream.reset');
          await holds(other, topic, `One ${sent}`);
          second.open(1, topic, { format: 'text', continue: true, returning: true });
          second.bytes([1, 'two']);
          second.send({ type: 'end', ref: 1 });
          assert.equal(textOf((await second.last(1)).messages), 'One two');
        }
      });

      test("what is published to a stream under its pipe's own sender is no cause for a reset", async (t) => {
        const [topic, first, second] = [newTopic(), await rawLink(t, one), await rawLink(t, other)];
        const [watcher, side] = [await reader(other, topic), await one.connect()];
        first.open(1, topic, { format: 'text' });
        first.bytes([1, 'One ']);
        await holds(one, topic, 'One ');
        await write(side, topic, 'token', { content: '(aside) ', index: 1 }, 's');
        await one.publish(topic, { stream_id: 's', call_id: 'c', result: 1 }, { type: 'tool.result' });
        first.bytes([1, 'two ']);
        await holds(one, topic, 'One (aside) two ');
        second.open(1, topic, { format: 'text', returning: true });
        second.bytes([1, 'One two three']);
        second.send({ type: 'end', ref: 1 });
        await watcher.message('message.complete');
        assert.equal(textOf(watcher.messages), 'One (aside) two three');
        assert.ok(watcher.messages.every((each) => each.message_type !== 'stream.reset'));
      });

      test('an expired token goes on with the attempt that it began, and does nothing else', async (t) => {
        const [topic, link] = [newTopic(), await rawLink(t, other)];
        const backend = { sub: `expiring-${topic}`, scope: 'pubsub:service' };
        const expired = await token(backend, -60);
        const first = await rawLink(t, one);
        first.open(1, topic, { token: await token(backend) });
        const { resume } = await first.next('opened');
        let ref = 0;
        const answerTo = async (fields: object, name = topic) => {
          link.open(++ref, name, { token: expired, returning: true, resume, ...fields });
          const { type, code } = await link.frames.take((frame) => frame.ref === ref);
          return code ?? type;
        };
        const misuses = [
          { returning: false },
          { attempt: 'c' },
          { id: 'other' },
          { token: await token({ ...backend, sub: 'stranger' }, -60) },
          { token: await token(backend, -3 * 3600) },
          { token: `${expired.slice(0, -4)}AAAA` },
        ];
        for (const fields of misuses) assert.equal(await answerTo(fields), 'invalid_token');
        assert.equal(await answerTo({}, newTopic()), 'invalid_token');
        assert.equal(await answerTo({}), 'opened');
        // Hosts with no JWT_SECRET give no pass, and go by the open attempt.
        assert.equal(await answerTo({ resume: { earlier: '' } }), 'opened');
        await one.http('POST', '/v1/admin/revoke', { token: adminToken, body: { service_id: backend.sub } });
        assert.equal(await answerTo({}), 'token_revoked');
      });

      test('an erasure ends a stream, which is no loss for its backend to mend', async (t) => {
        const [topic, link] = [newTopic(), await rawLink(t, one)];
        link.open(1, topic);
        link.bytes([1, 'Secret']);
        await holds(other, topic, 'Secret');
        await other.http('DELETE', `/v1/admin/topics/${topic}/history`, { token: adminToken });
        const { type, status } = await link.last(1);
        assert.deepEqual([type, status], ['ended', 'failed']);
        assert.equal((await stateOf(one, topic)).code, 'not_found');
      });

      test('a backend that missed the ending learns it, and writes nothing twice', async (t) => {
        const [topic, link] = [newTopic(), await rawLink(t, one)];
        for (const ref of [1, 2]) {
          link.open(ref, topic, { returning: ref > 1 });
          link.bytes([ref, 'Once']);
          link.send({ type: 'end', ref });
          const { status, messages } = await link.last(ref);
          assert.deepEqual(
            [status, messages.map(({ type }) => type)],
            ['completed', ['stream.start', 'token', 'message.complete']],
          );
        }
      });
    },
  );
}

describe('a link', { concurrency: true }, () => {
  let server: TestServer;
  before(async () => (server = await startTestServer({ authTimeout: 1 })));
  after(() => server.close());

  test('refuses a bad stream by its ref, and carries the others', async (t) => {
    const [topic, link] = [newTopic(), await rawLink(t, server)];
    link.open(1, topic);
    const faults = [
      [{ token: 'nonsense' }, 'invalid_token'],
      [{ token: await token({ sub: 'stranger' }) }, 'forbidden'],
      [{ topic: 'a b' }, 'invalid_topic'],
      [{ id: 'a b' }, 'invalid_stream'],
      [{ attempt: 'a#b' }, 'invalid_message'],
      [
        { returning: true, resume: { earlier: btoa('message.complete {"stream_id":"s"}') } },
        'invalid_request',
      ],
      [{ returning: true, resume: { earlier: btoa('token {"stream_id":"s"}') } }, 'invalid_message'],
      [{ returning: true, resume: { earlier: 'nonsense' } }, 'invalid_json'],
      [{ format: 'morse' }, 'invalid_request'],
      [{ metadata: [] }, 'invalid_request'],
      [{ metadata: { deep: JSON.parse('['.repeat(1500) + ']'.repeat(1500)) } }, 'invalid_request'],
    ] as const;
    for (const [index, [fields, code]] of faults.entries()) {
      link.open(index + 2, newTopic(), fields);
      link.bytes([index + 2, 'passed over']);
      assert.equal((await link.last(index + 2)).code, code);
    }
    link.open(20, newTopic());
    link.bytes([20, 'x'.repeat(65_537)], [1, 'Fine']);
    assert.match((await link.last(20)).message, /more than its credit/);
    link.send({ type: 'end', ref: 1 });
    assert.equal(textOf((await link.last(1)).messages), 'Fine');
  });

  test('closes, with the cause, on what it cannot read and when it has no stream', async (t) => {
    const inputs = [
      ['{"type":', /JSON/],
      ['{"type":"end"}', /"ref"/],
      ['{"type":"shout","ref":1}', /no frame of type "shout"/],
      [Buffer.from([0, 0, 0, 0, 1, 0, 0, 0, 9, 1]), /past the end/],
      [Buffer.alloc(300_000), /262144 bytes/],
      ['{"type":"ping"}', /no stream for 1 s/],
    ] as const;
    for (const [input, cause] of inputs) {
      const link = await rawLink(t, server);
      link.socket.send(input);
      assert.match((await link.next('error')).message, cause);
      await link.closed;
    }
  });

  test('resumes an AI SDK or AG-UI body after any of its events, with no reset', async (t) => {
    const call = { toolCallId: 'c', toolName: 'add' };
    const bodies = [
      [
        { type: 'start' },
        { type: 'start-step' },
        { type: 'text-start', id: 'a' },
        { type: 'text-delta', id: 'a', delta: 'One' },
        { type: 'text-delta', id: 'b', delta: 'Two' },
        { type: 'text-delta', id: 'a', delta: ' more' },
        { type: 'tool-input-start', ...call, providerExecuted: true },
        { type: 'tool-input-delta', ...call, inputTextDelta: '{}' },
        { type: 'tool-input-available', ...call, input: {} },
        { type: 'data-note', data: 1, transient: true },
        { type: 'finish' },
      ],
      [
        { type: 'RUN_STARTED', threadId: 't', runId: 'r' },
        { type: 'TEXT_MESSAGE_START', messageId: 'm', role: 'assistant' },
        { type: 'TEXT_MESSAGE_CONTENT', messageId: 'm', delta: 'One' },
        { type: 'TOOL_CALL_START', toolCallId: 'c', toolCallName: 'add' },
        { type: 'TOOL_CALL_ARGS', toolCallId: 'c', delta: '{}' },
        { type: 'TEXT_MESSAGE_CONTENT', messageId: 'm', delta: ' more' },
        { type: 'TOOL_CALL_END', toolCallId: 'c' },
        { type: 'STATE_SNAPSHOT', snapshot: { n: 1 } },
        { type: 'TEXT_MESSAGE_END', messageId: 'm' },
        { type: 'RUN_FINISHED', threadId: 't', runId: 'r' },
      ],
    ].map((events) => events.map((event) => `data: ${JSON.stringify(event)}\n\n`));
    for (const events of bodies) {
      const [topic, direct, link] = [newTopic(), newTopic(), await rawLink(t, server)];
      for (let ref = 1; ref <= events.length; ref++) {
        link.open(ref, topic, { returning: ref > 1 });
        link.bytes([ref, events.slice(0, ref).join('')]);
        await link.next('opened');
        await stateOf(server, topic);
      }
      link.send({ type: 'end', ref: events.length });
      const { messages } = await link.last(events.length);
      const whole = await server.http('POST', `/v1/topics/${direct}/streams?id=s&messages=true`, {
        body: events.join(''),
      });
      const essence = (all) =>
        all.filter(({ type }) => type !== 'stream.resume').map(({ type, data }) => [type, data]);
      assert.deepEqual(essence(messages), essence(whole.json.messages));
    }
  });

  test("the SDK takes options as a URL would, and does not wait out a token function's failure", async () => {
    const client = new PubSub({ url: server.url, token: serviceToken });
    const loose = { id: 7, format: '', cancelUnwatchedSeconds: '30' } as any;
    assert.deepEqual(await client.pipe(newTopic(), 'Hi', loose), { stream_id: '7', status: 'completed' });
    assert.match((await client.pipe(newTopic(), 'Hi', { id: '' })).stream_id, /^st_/);
    let asked = 0;
    const failing = new PubSub({
      url: server.url,
      token: () => Promise.reject(new Error(`Down ${++asked}`)),
      timeoutMs: 1000,
    });
    await assert.rejects(failing.pipe(newTopic(), 'Hi'), /Down 1$/);
  });

  test('the SDK connects while a source that never waits is being read', async () => {
    const client = new PubSub({ url: server.url, token: serviceToken });
    const topic = newTopic();
    await server.http('DELETE', `/v1/topics/${topic}/streams/s`);
    let pieces = 0;
    async function* endless() {
      while (++pieces < 5000) yield 'x'.repeat(8192);
    }
    assert.equal((await client.pipe(topic, endless(), { id: 's' })).status, 'cancelled');
    assert.ok(pieces < 5000);
  });

  test("carries all of a client's answers, sends the first token at once, and gathers the rest", async () => {
    let sockets = 0;
    class Counted extends WebSocket {
      constructor(url: string) {
        super(url);
        sockets++;
      }
    }
    const client = new PubSub({ url: server.url, token: serviceToken, WebSocket: Counted });
    const deltasWith = async (gatherMs: number) => {
      const topic = newTopic();
      const watcher = await reader(server, topic);
      async function* model() {
        for (const text of ['a', 'b', 'c', 'd', 'e']) {
          yield text;
          // The second finds the link's first word of the stream there, and is the last to go at once.
          if (gatherMs === 0 || text < 'c') await watcher.message('token');
          await stateOf(server, topic);
        }
      }
      await client.pipe(topic, model(), { gatherMs });
      await watcher.message('message.complete');
      return watcher.messages.filter((each) => each.message_type === 'token').map(({ data }) => data.content);
    };
    assert.deepEqual(await Promise.all([deltasWith(0), deltasWith(60_000)]), [
      ['a', 'b', 'c', 'd', 'e'],
      ['a', 'b', 'cde'],
    ]);
    assert.equal(sockets, 1);
  });
});

test('a stream whose access is still being asked about holds up no other', async (t) => {
  const asked = Promise.withResolvers<any>();
  const authority = createServer((_request, response) => asked.resolve(response)).listen(0, '127.0.0.1');
  t.after(() => (authority.closeAllConnections(), authority.close()));
  await new Promise((resolve) => authority.once('listening', resolve));
  const folder = mkdtempSync(join(tmpdir(), 'ringcast-link-'));
  t.after(() => rmSync(folder, { recursive: true }));
  const rulesFile = join(folder, 'rules.json');
  writeFileSync(
    rulesFile,
    JSON.stringify([{ pattern: 'chat.session.<id>', require: { session_owner: '<id>' }, publish: true }]),
  );
  await using server = await startTestServer({
    rulesFile,
    authzUrl: `http://127.0.0.1:${(authority.address() as any).port}`,
    authzTimeout: 30,
  });
  const link = await rawLink(t, server);
  link.open(1, 'chat.session.unknown', { token: await token({ sub: 'ada' }) });
  link.bytes([1, 'x'.repeat(65_536)]);
  const response = await asked.promise;
  link.open(2, newTopic());
  for (let sent = 0; sent < 4; sent++) {
    link.bytes([2, 'y'.repeat(65_536)]);
    assert.deepEqual(await link.next('credit'), { type: 'credit', ref: 2, bytes: 65_536 });
  }
  response.end('{"allowed":false}');
  assert.equal((await link.last(1)).code, 'forbidden');
});

test('a backend holds under 256 KB for an OpenAI answer of 4,000 tokens, and can read it all again', () => {
  const body = new Body();
  const chunks = Array.from({ length: 4000 }, () =>
    chunk({ content: ` ${Math.random().toString(36).slice(2, 7)}` }),
  );
  let mostBytes = 0;
  for (const each of chunks) {
    body.add(each);
    mostBytes = Math.max(mostBytes, body.heldBytes);
    body.pack(body.length);
  }
  const pieces: Uint8Array[] = [];
  for (let at = 0; at < body.length; at += pieces.at(-1)!.length) pieces.push(body.read(at));
  assert.equal(Buffer.concat(pieces).toString(), chunks.join(''));
  assert.ok(body.length > 1_200_000 && mostBytes < 256_000, `${mostBytes} bytes for ${body.length}`);
});
