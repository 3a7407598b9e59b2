import assert from 'node:assert/strict';
import { once } from 'node:events';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { constants } from 'node:http2';
import { after, before, describe, test } from 'node:test';
import { connect } from 'node:tls';
import { eventually } from '../support/inbox.ts';
import { needs } from '../support/needs.ts';
import { serviceToken, startTestServer, type TestServer, token } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import { SseClient } from '../support/sse-client.ts';
import { trustedCertificate } from './support/certificate.ts';
import { get, Http2Client, openRequest, openSocket } from './support/clients.ts';

async function nameOnCertificate(server: TestServer): Promise<unknown> {
  const socket = connect(server.running.httpPort, '127.0.0.1');
  await once(socket, 'secureConnect');
  const name = socket.getPeerCertificate().subject.CN;
  socket.destroy();
  return name;
}

for (const workers of [0, 2]) {
  describe(`TLS with WORKERS=${workers}`, { ...needs('openssl'), concurrency: true }, () => {
    let server: TestServer;
    before(async () => {
      const options = { ...trustedCertificate(), workers, slowReaderBytes: '256KB' };
      server = await startTestServer(options, { NODE_ENV: 'production' });
    });
    after(() => server.close());

    test('one port serves WebSocket, HTTP/1.1 and HTTP/2', async (t) => {
      assert.equal(server.running.wsUrl.slice(0, 4), 'wss:');
      const socket = await SocketClient.open(`${server.url.replace('http', 'ws')}/ws`, serviceToken);
      t.after(() => socket.close());
      await socket.subscribe('one.port');
      const { request, response } = openRequest(`${server.url}/v1/subscribe?topics=one.port`);
      request.end();
      const http1 = new SseClient(await response);
      t.after(() => http1.close());
      await http1.next('subscribed');
      const http2 = new Http2Client(t, server.url);
      const readers = [socket, http1, await http2.sse('topics=one.port')];

      assert.equal((await http2.send('POST', '/v1/topics/one.port/messages', { data: 'é' })).status, 200);
      for (const reader of readers) assert.equal((await reader.message()).data, 'é');
    });

    test('one HTTP/2 connection carries 200 SSE responses, and each leaves when it is reset', async (t) => {
      const http2 = new Http2Client(t, server.url);
      const readers = await Promise.all(
        Array.from({ length: 200 }, (_, n) => http2.sse(`topics=many.t${n % 4}`)),
      );
      for (let n = 0; n < 4; n++) await server.publish(`many.t${n}`, n);
      for (const [n, reader] of readers.entries()) assert.equal((await reader.message()).data, n % 4);

      const members = async (topic) => (await server.http('GET', `/v1/topics/${topic}/presence`)).json.count;
      await readers[0].close();
      await eventually(async () => (await members('many.t0')) === 49);
      http2.session.destroy();
      await eventually(async () => (await members('many.t1')) === 0);
    });

    test('an HTTP/2 stream that is not read is closed as slow, and its neighbour goes on', async (t) => {
      const http2 = new Http2Client(t, server.url);
      const [slow, quick] = [await http2.sse('topics=slow.h2'), await http2.sse('topics=slow.h2')];
      slow.response.pause();
      for (let n = 0; n < 20; n++) {
        await server.publish('slow.h2', 'x'.repeat(60_000));
        await quick.message();
      }
      slow.response.resume();
      assert.equal((await slow.next('error')).code, 'slow_consumer');
    });

    test('a pipe over HTTP/2 completes, and one that is reset fails', async (t) => {
      const http2 = new Http2Client(t, server.url);
      const reader = await http2.sse('topics=pipe.h2');
      const whole = http2.open('POST', '/v1/topics/pipe.h2/streams?format=text');
      whole.stream.write('Hello');
      await reader.message('token');
      whole.stream.end(' there');
      assert.equal(JSON.parse((await whole.answer()).text).status, 'completed');
      assert.equal((await reader.message('message.complete')).data.content, 'Hello there');

      const broken = http2.open('POST', '/v1/topics/pipe.h2/streams?format=text&id=broken');
      broken.stream.write('Half');
      await reader.events.take(({ data }) => data.data?.content === 'Half');
      broken.stream.destroy();
      assert.equal((await reader.message('stream.error')).data.code, 'producer_disconnected');
    });

    test('a cancelled pipe over HTTP/2 is answered early and closed, on a connection that stays', async (t) => {
      const http2 = new Http2Client(t, server.url);
      const reader = await http2.sse('topics=cancel.h2');
      const { stream, head } = http2.open('POST', '/v1/topics/cancel.h2/streams?format=text&id=s1');
      let answer = '';
      stream.on('data', (chunk) => (answer += chunk)).write('Hello');
      await reader.message('token');
      await http2.send('DELETE', '/v1/topics/cancel.h2/streams/s1');
      await once(stream, 'close');
      assert.equal((await head)[':status'], 200);
      assert.equal(JSON.parse(answer).status, 'cancelled');
      assert.equal(stream.rstCode, constants.NGHTTP2_NO_ERROR);
      assert.equal((await http2.send('GET', '/healthz')).status, 200);
    });

    test('HEAD, errors and large answers work over HTTP/2', async (t) => {
      const http2 = new Http2Client(t, server.url);
      assert.deepEqual(await http2.send('HEAD', '/v1/subscribe?topics=head.h2'), { status: 200, text: '' });
      assert.equal((await http2.send('GET', '/nowhere')).status, 404);
      await server.publish('large.h2', 'x'.repeat(200_000));
      const { text } = await http2.send('GET', '/v1/topics/large.h2/history');
      assert.equal(JSON.parse(text).messages[0].data.length, 200_000);
      assert.equal((await server.http('GET', '/v1/topics/head.h2/presence')).json.count, 0);
    });

    test("a thousand requests of one HTTP/2 connection are all answered, and another's goes between them", async (t) => {
      const [crowd, other] = [new Http2Client(t, server.url), new Http2Client(t, server.url)];
      const ask = (client) => client.open('GET', '/healthz', { authorization: '' }).answer();
      await Promise.all([crowd, other].map(ask));
      let answered = 0;
      const answers = Array.from({ length: 1000 }, () => ask(crowd).finally(() => answered++));
      await answers[0];
      await ask(other);
      assert.ok(answered < 900, `it came after ${answered}`);
      assert.ok((await Promise.all(answers)).every(({ status }) => status === 200));
    });

    test("a user's HTTP/2 body comes whole, in however many frames", async (t) => {
      const authorization = await token({ sub: 'ada', pubsub: { publish: ['user.ada.**'] } });
      const { stream, answer } = new Http2Client(t, server.url).open(
        'POST',
        '/v1/topics/user.ada.a/messages',
        { authorization },
      );
      stream.write('{"data":"');
      for (let n = 0; n < 100; n++)
        await new Promise((resolve) => stream.write('x'.repeat(n * 40 + 1), resolve));
      stream.end('"}');
      assert.equal((await answer()).status, 200);
      assert.equal(
        (await server.http('GET', '/v1/topics/user.ada.a/history')).json.messages[0].data.length,
        198_100,
      );
    });

    test('plaintext is told to use TLS, but for the health checks', async () => {
      const plain = server.url.replace('https', 'http');
      assert.equal(JSON.parse((await get(`${plain}/v1/topics/a/history`)).text).code, 'tls_required');
      assert.equal((await get(`${plain}/healthz`)).status, 200);
      assert.equal((await get(`${plain}/readyz`)).status, 200);
    });
  });
}

test(
  'a silent socket, half a handshake and an HTTP/2 connection with no request are closed',
  needs('openssl'),
  async (t) => {
    await using server = await startTestServer({ ...trustedCertificate(), requestTimeout: '500ms' });
    const silent = await openSocket(t, server.running.httpPort);
    const half = await openSocket(t, server.running.httpPort);
    half.socket.write(Buffer.from([0x16, 3, 1, 2]));
    const { session } = new Http2Client(t, server.url);
    await new Promise((resolve) => session.on('close', resolve));
    assert.deepEqual([await silent.said, await half.said], ['', '']);
  },
);

describe('certificates', { ...needs('openssl'), concurrency: true }, () => {
  test('changed files are taken up by every shard, broken ones are not, and connections stay', async () => {
    const [files, next] = [trustedCertificate('first'), trustedCertificate('second')];
    await using server = await startTestServer({ ...files, workers: 2, logLevel: 'silent' });
    const names = () => Promise.all([1, 2, 3, 4].map(() => nameOnCertificate(server)));
    const reader = await server.connect();
    await reader.subscribe('renewed');

    copyFileSync(next.tlsCert, files.tlsCert);
    server.running.reloadCertificate!();
    assert.deepEqual(await names(), ['first', 'first', 'first', 'first']);
    copyFileSync(next.tlsKey, files.tlsKey);
    await eventually(async () => (await nameOnCertificate(server)) === 'second');
    assert.deepEqual(await names(), ['second', 'second', 'second', 'second']);

    await server.publish('renewed', 1);
    assert.equal((await reader.message()).data, 1);
  });

  test('a certificate may be given as text, or in a file with CRLF and UTF-16', async () => {
    const { tlsCert, tlsKey } = trustedCertificate('windows');
    writeFileSync(tlsCert, `\ufeff${readFileSync(tlsCert, 'utf8').replaceAll('\n', '\r\n')}`, 'utf16le');
    await using server = await startTestServer({ tlsCert, tlsKey: readFileSync(tlsKey, 'utf8') });
    assert.equal(await nameOnCertificate(server), 'windows');
  });

  test('files that cannot be used stop the start, and name the setting', async () => {
    const [one, other] = [trustedCertificate(), trustedCertificate()];
    await assert.rejects(
      startTestServer({ tlsCert: one.tlsCert }),
      /TLS_CERT and TLS_KEY must be set together/,
    );
    await assert.rejects(
      startTestServer({ ...one, tlsKey: other.tlsKey }),
      /TLS_KEY is not the key of TLS_CERT/,
    );
    await assert.rejects(
      startTestServer({ ...one, tlsCert: one.tlsKey }),
      /TLS_CERT: expected a certificate/,
    );
    await assert.rejects(startTestServer({ ...one, tlsKey: `${one.tlsKey}.gone` }), /TLS_KEY: .*ENOENT/);
  });
});

test('a token over TLS takes its socket off the pending ones', needs('openssl'), async (t) => {
  await using server = await startTestServer({
    ...trustedCertificate(),
    workers: 0,
    maxPendingConnections: 1,
  });
  const reader = await server.connect();
  await reader.subscribe('pending');
  const http2 = new Http2Client(t, server.url);
  const events = await http2.sse('topics=pending');
  await (await server.connect()).publish('pending', 'all three stay');
  assert.equal((await reader.message()).data, 'all three stay');
  assert.equal((await events.message()).data, 'all three stay');
});
