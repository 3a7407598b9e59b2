import assert from 'node:assert/strict';
import { test } from 'node:test';
import { EventSource } from 'eventsource';
import { Inbox } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { Random } from '../support/random.ts';
import { onEveryShape, serviceToken, token } from '../support/server.ts';

onEveryShape({ sseKeepalive: '200ms' }, (server) => {
  /** The `eventsource` package behind a proxy that cuts each of its first links at a random byte. */
  async function readThroughCuts(topics: string, publishTo: string[]) {
    const random = new Random(1);
    const proxy = await TcpProxy.start(server().running.httpPort);
    const source = new EventSource(
      `http://127.0.0.1:${proxy.port}/v1/subscribe?topics=${topics}&presence=false&token=${serviceToken}`,
    );
    const events = new Inbox<any>();
    for (const name of ['subscribed', 'message'])
      source.addEventListener(name, ({ data }) => events.push({ name, ...JSON.parse(data) }));
    try {
      await events.take(({ name }) => name === 'subscribed');
      let cuts = 2;
      proxy.cutAfterBytes = () => (cuts-- > 0 ? 1200 + random.below(1500) : Infinity);
      for (let n = 0; n < 40; n++) {
        if (n === 5) proxy.cut();
        await server().publish(random.pick(publishTo), n);
      }
      const messages = () => events.all.filter(({ name }) => name === 'message');
      await events.until(() => new Set(messages().map(({ data }) => data)).size === 40);
      assert.deepEqual(
        events.all.flatMap(({ gaps = [] }) => gaps),
        [],
      );
      assert.ok(cuts < 0);
      return messages();
    } finally {
      source.close();
      await proxy.close();
    }
  }

  test('a bare EventSource resumes one topic by itself, with nothing lost or repeated', async () => {
    assert.deepEqual(
      (await readThroughCuts('bare.one', ['bare.one'])).map(({ data }) => data),
      [...Array(40).keys()],
    );
  });

  test('and several named topics', async () => {
    assert.equal((await readThroughCuts('bare.b,bare.a,bare.c', ['bare.a', 'bare.b', 'bare.c'])).length, 40);
  });

  test('and a wildcard, with nothing lost', async () => {
    assert.ok((await readThroughCuts('any.*', ['any.a', 'any.b', 'any.c'])).length >= 40);
  });

  test('subscribed carries the history for since, and Last-Event-ID wins over it', async () => {
    await server().publish('events.one', 1);
    const first = await server().sse('topics=events.one&since=0');
    assert.deepEqual(
      (await first.next('subscribed')).history.map(({ data }: any) => data),
      [1],
    );
    assert.equal((await first.next('presence')).members.length, 1);
    assert.equal(first.response.headers['x-accel-buffering'], 'no');
    await first.comments.take((comment) => comment === 'keepalive');
    await first.close();
    await server().publish('events.one', 2);
    const second = await server().sse('topics=events.one&since=0', serviceToken, {
      'last-event-id': first.lastEventId!,
    });
    assert.deepEqual((await second.next('subscribed')).history, []);
    assert.equal((await second.message()).data, 2);
  });

  test('a Last-Event-ID that cannot be read is a gap, not an error', async () => {
    const reader = await server().sse('topics=events.two', serviceToken, { 'last-event-id': 'what' });
    assert.deepEqual((await reader.next('subscribed')).gaps, ['events.two']);
  });

  test('no value can start a new SSE line, and a pretty-printed body reads the same', async () => {
    const reader = await server().sse('topics=lines.one');
    await reader.next('subscribed');
    for (const content of [' a', '\n\n', '\r', '\u2028', '\nevent: forged\ndata: 1\n\n']) {
      const body = JSON.stringify({ type: 'a b:c', data: { content, list: [1, 2] } }, null, 2).replaceAll(
        '\n',
        '\r\n',
      );
      await server().http('POST', '/v1/topics/lines.one/messages', { body });
      assert.deepEqual((await reader.message('a b:c')).data, { content, list: [1, 2] });
    }
    const forged = await server().http('POST', '/v1/topics/lines.one/messages', {
      body: { type: 'a\nevent: b', data: 1 },
    });
    assert.equal(forged.json.code, 'invalid_message');
  });

  test('a subscription that is refused is an HTTP error', async () => {
    const user = await token({ sub: 'ada' });
    const cases = [
      ['topics=a', null, 401],
      ['topics=user.bob.x', user, 403],
      ['', user, 400],
      ['topics=a..b', user, 400],
      ['topics=a&since=soon', user, 400],
      ['topics=a&filter={', user, 400],
    ] as const;
    for (const [query, as, status] of cases)
      assert.equal(
        (await server().http('GET', `/v1/subscribe?${query}`, { token: as })).status,
        status,
        query,
      );
  });
});
