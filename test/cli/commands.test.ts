import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { decodeJwt } from 'jose';
import { SECRET, startTestServer } from '../support/server.ts';
import { openTerminal } from './terminal.ts';

async function withServer(t, options = {}, environment = { JWT_SECRET: SECRET }) {
  const server = await startTestServer({ apiKeys: 'backend:test-key', ...options });
  t.after(() => server.close());
  return { server, ...openTerminal(t, { RINGCAST_URL: server.url, ...environment }) };
}

describe('the client commands', { concurrency: 2 }, () => {
  test('beside a development server, no command needs a flag', async (t) => {
    const { serve, ringcast } = openTerminal(t);
    await serve('--workers', '1');
    const token = (await ringcast('token').done).stdout;
    const reader = ringcast('subscribe', 'chat.session.demo', '-n', '1', '--token', token);
    await reader.prints(/Subscribed/);
    const { id } = JSON.parse(
      (await ringcast('publish', 'chat.session.demo', 'hello there', '-t', 'note').done).stdout,
    );
    const { status, stdout } = await reader.done;
    assert.equal(status, 0);
    assert.partialDeepStrictEqual(JSON.parse(stdout), { id, type: 'note', data: 'hello there' });
  });

  test('publish works on a production host behind a local proxy, and otherwise says what to pass', async (t) => {
    const results = [];
    for (const trustedProxies of ['loopback', '172.28.56.10']) {
      await using server = await startTestServer(
        { trustedProxies, serviceScope: 'own' },
        { NODE_ENV: 'production' },
      );
      const { ringcast } = openTerminal(t, {
        RINGCAST_URL: server.url,
        JWT_SECRET: SECRET,
        SERVICE_SCOPE: 'own',
      });
      results.push(await ringcast('publish', 'news', 'hello').done);
    }
    assert.match(results[0].stdout, /"offset":1/);
    assert.match(results[1].stderr, /pass --url https:.* --token /);
  });

  test('token writes the claims that the settings in .env call for', async (t) => {
    const { ringcast, folder } = openTerminal(t);
    const settings = `\uFEFFJWT_SECRET=${SECRET}\r\nJWT_AUDIENCE=app\r\nJWT_CLAIMS=org_id=owner\r\n`;
    writeFileSync(join(folder, '.env'), Buffer.from(settings, 'utf16le'));
    const args =
      'token a|b --org acme --session a,b --session c --service --publish x.* --expires-in 2d'.split(' ');
    const { iat, exp, jti, ...claims } = decodeJwt((await ringcast(...args).done).stdout.trim());
    assert.equal(exp - iat, 2 * 86_400);
    assert.deepEqual(claims, {
      sub: 'a|b',
      aud: 'app',
      owner: 'acme',
      scope: 'pubsub:service',
      sessions: ['a', 'b', 'c'],
      pubsub: { subscribe: [], publish: ['x.*'] },
    });
  });

  test('data keeps its spelling from standard input to a replay', async (t) => {
    const { ringcast } = await withServer(t, {}, { API_KEYS: 'backend:test-key' });
    const data = '{"n":9007199254740993,"2":1.0,"1":"é\\u00e9]}"}';
    await ringcast('publish', 'a.b').input(Buffer.from(`\uFEFF${data}\r\n`, 'utf16le'));
    const { stdout } = await ringcast('subscribe', 'a.*', '--since', '1h', '-n', '1').done;
    assert.ok(stdout.includes(`"data":${data}`), stdout);
  });

  test('subscribe outlives a restart, and says that messages may be lost', async (t) => {
    const { server, ringcast } = await withServer(t);
    await server.publish('a', 'before');
    const reader = ringcast('subscribe', 'a', '--since', '0', '-n', '2');
    await reader.prints(/before/);
    await server.close();
    const next = await withServer(t, { httpPort: server.running.httpPort });
    await next.server.publish('a', 'after');
    const { stdout, stderr } = await reader.done;
    assert.deepEqual(
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).data),
      ['before', 'after'],
    );
    assert.match(stderr, /reconnecting[^]*no longer available/);
  });

  test('pipe relays its input as it arrives', async (t) => {
    const { ringcast } = await withServer(t);
    const reader = ringcast('subscribe', 'a', '--text', '-n', '1');
    const pipe = ringcast('pipe', 'a', '--id', 'answer');
    pipe.child.stdin.write('Hello, ');
    await reader.prints(/Hello, /);
    const { status, stdout } = await pipe.input('world');
    assert.deepEqual([status, JSON.parse(stdout)], [0, { stream_id: 'answer', status: 'completed' }]);
    assert.equal((await reader.done).stdout, 'Hello, world\n');
  });

  test('pipe exits on a cancel while its input is still open', async (t) => {
    const { server, ringcast } = await withServer(t);
    const pipe = ringcast('pipe', 'a', '--id', 'answer', '--format', 'text');
    pipe.child.stdin.write('Hello');
    await ringcast('subscribe', 'a', '--text').prints(/Hello/);
    await server.http('DELETE', '/v1/topics/a/streams/answer');
    const { status, stdout } = await pipe.done;
    assert.deepEqual([status, JSON.parse(stdout).status], [0, 'cancelled']);
  });

  test('a failure is one line that names the cause', async (t) => {
    const { server, ringcast } = await withServer(t);
    const user = (await ringcast('token', 'ada').done).stdout.trim();
    const fails = async (done, message) => {
      const { status, stderr } = await done;
      assert.equal(status, 1);
      assert.match(stderr, message);
      assert.match(stderr, /^error: .*\n$/);
    };
    await Promise.all([
      fails(ringcast('publish', 'a', '{text: 1}').done, /not valid JSON/),
      fails(ringcast('subscribe', 'user.bob.alerts', '--token', user).done, /forbidden/),
      fails(ringcast('pipe', 'a', '--token', 'wrong').done, /invalid_token/),
      fails(
        ringcast('pipe', 'a', '--format', 'openai').input(
          'data: {"choices":[{"index":0,"delta":{"content":"Hi"}}]}\n\n',
        ),
        /stream_truncated/,
      ),
      fails(openTerminal(t).ringcast('token', '--url', server.url).done, /JWT_SECRET/),
    ]);
    await server.close();
    await fails(ringcast('subscribe', 'a').done, /no server is listening/);
  });
});
