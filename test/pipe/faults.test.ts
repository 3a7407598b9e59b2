import assert from 'node:assert/strict';
import { once } from 'node:events';
import { after, before, describe, test } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { decodeJwt } from 'jose';
import { PubSub } from '../../clients/js/src/index.ts';
import { HostProcess } from '../bridge/host-process.ts';
import { Hosts, untilStatus } from '../bridge/hosts.ts';
import { holds, stateOf } from '../streams/support/pipe.ts';
import { Inbox } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { needsRedis, TestRedis } from '../support/redis.ts';
import { type Clients, serviceToken, startTestServer, type TestServer, token } from '../support/server.ts';
import { BACKENDS, type Backend } from './support/backends.ts';
import { chunk, ENDING, startProvider, tokens, words } from './support/provider.ts';

/** Each is longer than a stream's window, and than a block of the kept body. */
const [BEFORE, DURING, AFTER] = [words(300), words(300, 300), words(20, 600)];
const WHOLE = [...BEFORE, ...DURING, ...AFTER].join('');
const portOf = ({ url }: Clients) => Number(new URL(url).port);
let provider: Awaited<ReturnType<typeof startProvider>>;
let redis: TestRedis | undefined;
let server: TestServer;
let count = 0;

before(async () => {
  provider = await startProvider();
  server = await startTestServer({ workers: 2 });
  if (!needsRedis.skip) redis = await TestRedis.start();
});
after(() => Promise.all([provider.close(), server.close(), redis?.stop()]));

for (const { name, start, skip } of BACKENDS) {
  describe(name, { skip, concurrency: true }, () => {
    let backend: Backend;
    before(() => (backend = start()));
    after(() => backend.stop());

    async function pipe(t, host: Clients, topic: string, options?: object) {
      const balancer = await TcpProxy.start(portOf(host));
      t.after(() => balancer.close());
      const call = `c${++count}`;
      const result = backend.pipe(`http://127.0.0.1:${balancer.port}`, topic, provider.urlOf(call), options);
      const model = await provider.call(call);
      const down = () => (balancer.stall(), balancer.cut());
      return { balancer, result, model, down };
    }

    /** An answer that is under way through a balancer, and a reader who has its beginning. */
    async function begin(t, host: Clients, readersHost = host) {
      const topic = `answers.a${++count}`;
      const reader = new PubSub({
        url: readersHost.url,
        token: serviceToken,
        minBackoffMs: 50,
        maxBackoffMs: 200,
      });
      t.after(() => reader.disconnect());
      const [states, types] = [new Inbox<any>(), new Set<string>()];
      await reader.subscribe(topic, {
        onStream: (state) => states.push(state),
        onMessage: ({ type }) => types.add(type),
      });
      const shows = (text: string) =>
        states.until(() => states.all.at(-1)?.text === text, `${text.length} characters`);
      const piped = await pipe(t, host, topic);
      piped.model.write(chunk({ role: 'assistant', content: '' }) + tokens(BEFORE));
      await shows(BEFORE.join(''));

      async function finish({ isRebuilt = false, isUnbroken = false } = {}) {
        await shows([...BEFORE, ...DURING].join(''));
        piped.model.end(tokens(AFTER) + ENDING);
        assert.deepEqual(await piped.result, { stream_id: 's', status: 'completed', text: WHOLE });
        await states.until(() => states.all.at(-1).status === 'completed');
        assert.equal(states.all.at(-1).text, WHOLE);
        assert.ok(
          states.all
            .slice(0, -1)
            .every(({ status, text }) => status === 'streaming' && WHOLE.startsWith(text)),
        );
        const resumes = isUnbroken ? [] : ['stream.resume'];
        if (!isRebuilt)
          assert.deepEqual([...types], ['stream.start', 'token', ...resumes, 'message.complete']);
      }
      return { ...piped, topic, finish };
    }

    test('a cut link is a pause', async (t) => {
      const { balancer, down, model, finish } = await begin(t, server);
      down();
      model.write(tokens(DURING));
      balancer.resume();
      await finish();
    });

    test('a link that goes silent is given up for another', async (t) => {
      const { balancer, model, finish } = await begin(t, server);
      balancer.strand();
      model.write(tokens(DURING));
      await finish();
    });

    test('a draining host hands its pipes over at once', needsRedis, async (t) => {
      await using hosts = new Hosts(redis!.url, { drainTimeout: 60 });
      const [draining, other] = await hosts.pair();
      const { balancer, model, finish } = await begin(t, draining, other);
      balancer.targetPort = portOf(other);
      await draining.running.close();
      model.write(tokens(DURING));
      await finish();
    });

    test('an answer outlives a killed host', needsRedis, async (t) => {
      await using hosts = new Hosts(redis!.url);
      await using doomed = await HostProcess.start({ REDIS_URL: redis!.url, REDIS_PREFIX: hosts.prefix });
      const other = await hosts.start();
      await untilStatus(doomed, 200);
      const { balancer, model, finish } = await begin(t, doomed, other);
      balancer.targetPort = portOf(other);
      model.write(tokens(DURING));
      await doomed.kill();
      await finish();
    });

    test('an answer is rebuilt when a lone host restarts', async (t) => {
      const first = await startTestServer();
      const { model, finish } = await begin(t, first);
      await first.close();
      model.write(tokens(DURING));
      await using second = await startTestServer({ httpPort: portOf(first) });
      assert.equal(second.url, first.url);
      await finish({ isRebuilt: true });
    });

    test('a continued message is rebuilt whole when a lone host restarts, or fails if it is too long', async (t) => {
      const first = await startTestServer();
      const beginnings = ['Before. ', 'x'.repeat(200_000)];
      const pipes = await Promise.all(
        beginnings.map(async (body) => {
          const topic = `answers.a${++count}`;
          await first.http('POST', `/v1/topics/${topic}/streams?id=s`, { body });
          const piped = await pipe(t, first, topic, { continue: true });
          piped.model.write(tokens(['Half']));
          await holds(first, topic, `${body}Half`);
          return piped;
        }),
      );
      await first.close();
      await using second = await startTestServer({ httpPort: portOf(first) });
      assert.equal(second.url, first.url);
      for (const { model } of pipes) model.end(tokens([' more']) + ENDING);
      const [short, long] = await Promise.all(pipes.map(({ result }) => result));
      assert.deepEqual([short.status, short.text], ['completed', 'Before. \n\nHalf more']);
      assert.deepEqual([long.status, long.code, long.text], ['failed', 'unavailable', '']);
    });

    test('an answer outlasts its token, across a cut and a restart', async (t) => {
      const first = await startTestServer();
      // The backend's own start must not use up the token's life.
      const warmUp = await pipe(t, first, `answers.a${++count}`);
      warmUp.model.end(tokens(['Up']) + ENDING);
      await warmUp.result;
      const [topic, brief] = [
        `answers.a${++count}`,
        await token({ sub: 'brief', scope: 'pubsub:service' }, 4),
      ];
      const { balancer, model, result } = await pipe(t, first, topic, { token: brief });
      model.write(tokens(['One ']));
      await holds(first, topic, 'One ');
      await setTimeout(decodeJwt(brief).exp! * 1000 + 10 - Date.now());
      balancer.cut();
      model.write(tokens(['two ']));
      await holds(first, topic, 'One two ');
      await first.close();
      await using second = await startTestServer({ httpPort: portOf(first) });
      assert.equal(second.url, first.url);
      model.end(tokens(['three']) + ENDING);
      assert.deepEqual(await result, { stream_id: 's', status: 'completed', text: 'One two three' });
    });

    test('a stop during the break holds, and reaches the model', async (t) => {
      const { balancer, down, model, topic, result } = await begin(t, server);
      down();
      model.write(tokens(DURING));
      await server.http('DELETE', `/v1/topics/${topic}/streams/s`);
      const hungUp = once(model, 'close');
      balancer.resume();
      assert.deepEqual(await result, {
        stream_id: 's',
        status: 'cancelled',
        reason: 'user',
        text: BEFORE.join(''),
      });
      await hungUp;
    });

    test('a producer that was replaced during the break stays shut out', async (t) => {
      const { balancer, down, topic, result } = await begin(t, server);
      down();
      const retry = await pipe(t, server, topic);
      retry.model.write(tokens(['New']));
      await holds(server, topic, 'New');
      balancer.resume();
      assert.deepEqual(await result, { thrown: 'stream_superseded' });
      retry.model.end(ENDING);
      assert.equal((await retry.result).text, 'New');
    });

    test('a producer that stays away past the grace period finds its stream ended', async (t) => {
      await using host = await startTestServer({ streamResumeGrace: '100ms' });
      const { balancer, down, topic, result } = await begin(t, host);
      const watcher = await host.connect();
      await watcher.subscribe(topic);
      down();
      assert.equal((await watcher.message('stream.error')).data.code, 'producer_disconnected');
      balancer.resume();
      const { status, code, text } = await result;
      assert.deepEqual([status, code, text], ['failed', 'producer_disconnected', BEFORE.join('')]);
    });

    test('the stream opens, and can be stopped, before the provider has answered', async (t) => {
      const topic = `answers.a${++count}`;
      const { model, result } = await pipe(t, server, topic);
      const hungUp = once(model, 'close');
      await holds(server, topic, '');
      await server.http('DELETE', `/v1/topics/${topic}/streams/s`);
      assert.equal((await result).status, 'cancelled');
      await hungUp;

      const retry = await pipe(t, server, topic);
      assert.deepEqual(await retry.result, { thrown: 'stream_cancelled' });
      const again = await pipe(t, server, topic, { regenerate: true });
      again.model.end(tokens(['Again']) + ENDING);
      assert.equal((await again.result).text, 'Again');
    });

    test("a provider's refusal that comes after the opening fails the stream", async (t) => {
      const topic = `answers.a${++count}`;
      const { model, result } = await pipe(t, server, topic);
      await holds(server, topic, '');
      model
        .writeHead(429, { 'content-type': 'application/json' })
        .end('{"error":{"code":"quota","message":"Slow down"}}');
      const { status, code, message } = await result;
      assert.deepEqual([status, code, message], ['failed', 'quota', 'Slow down']);
    });

    test('a provider that breaks off ends the stream at once, after what it did say', async (t) => {
      const { model, topic, result } = await begin(t, server);
      model.destroy();
      assert.ok('thrown' in (await result));
      const { status, code, content } = await stateOf(server, topic);
      assert.deepEqual([status, code, content], ['failed', 'producer_disconnected', BEFORE.join('')]);
    });

    test("a response that stays open after its format's ending completes, and is hung up on", async (t) => {
      const { model, result } = await pipe(t, server, `answers.a${++count}`);
      const hungUp = once(model, 'close');
      model.write(tokens(['All']) + ENDING);
      assert.deepEqual(await result, { stream_id: 's', status: 'completed', text: 'All' });
      await hungUp;
    });

    test('a pipe whose opening is too large fails alone', async (t) => {
      const { balancer, model, finish } = await begin(t, server);
      const [url, metadata] = [`http://127.0.0.1:${balancer.port}`, { prompt: 'é'.repeat(150_000) }];
      const refused = await backend.pipe(url, 'answers.large', provider.urlOf('large'), { metadata });
      assert.deepEqual(refused, { thrown: 'message_too_large' });
      model.write(tokens(DURING));
      await finish({ isUnbroken: true });
    });

    test('goes by POST through a proxy that refuses WebSockets', async (t) => {
      const topic = `answers.a${++count}`;
      const proxy = await TcpProxy.start(portOf(server));
      t.after(() => proxy.close());
      proxy.refuses = (bytes) => bytes.includes('GET /v1/pipe');
      const call = `c${++count}`;
      const result = backend.pipe(`http://127.0.0.1:${proxy.port}`, topic, provider.urlOf(call));
      (await provider.call(call)).end(tokens([...BEFORE, ...DURING, ...AFTER]) + ENDING);
      assert.deepEqual(await result, { stream_id: 's', status: 'completed', text: WHOLE });
    });
  });
}
