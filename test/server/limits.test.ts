import assert from 'node:assert/strict';
import { test } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { onEveryShape, serviceToken, token } from '../support/server.ts';

onEveryShape(
  { rateLimitService: 5, maxConnectionsPerUser: 3, maxConnectionsPerOrg: 5, maxSubscriptions: 2 },
  (server) => {
    test("one client's rate is limited over all its connections together", async () => {
      const as = await token({ sub: 'eager', scope: 'pubsub:service' });
      const clients = await Promise.all(Array.from({ length: 8 }, () => server().connect(as)));
      const startedAt = Date.now();
      const replies = await Promise.all(
        clients.flatMap((client) => Array.from({ length: 20 }, (_, n) => client.publish(`rate.t${n}`, n))),
      );
      const refilled = Math.ceil((Date.now() - startedAt) / 200);
      const accepted = replies.filter(({ type }) => type === 'published').length;
      assert.ok(accepted >= 5 && accepted <= 5 + refilled, `${accepted} were accepted`);
      assert.ok(
        replies.every(
          ({ type, code, retry_after_ms }) =>
            type === 'published' || (code === 'rate_limited' && retry_after_ms > 0),
        ),
      );
      const answers = await Promise.all(
        Array.from({ length: 40 }, () =>
          server().http('POST', '/v1/topics/rate.t0/messages', { token: as, body: { data: 1 } }),
        ),
      );
      assert.equal(answers.find(({ status }) => status === 429)!.headers.get('retry-after'), '1');
      assert.ok(await server().publish('rate.t0', 'another client is not limited'));
    });

    test('connection limits are exact, count SSE too, and are given back', async () => {
      const attempt = async (as: string) => {
        const client = await server().connect(null);
        return { client, reply: await client.request({ type: 'auth', token: as }) };
      };
      const admitted = async (as: string) =>
        (await Promise.all(Array.from({ length: 10 }, () => attempt(as)))).filter(
          ({ reply }) => reply.type === 'auth.ok',
        );
      const [ada, bob] = await Promise.all(['ada', 'bob'].map((sub) => token({ sub, org_id: 'acme' })));
      const adas = await admitted(ada);
      assert.deepEqual([adas.length, (await admitted(bob)).length], [3, 2]);
      const { client, reply } = await attempt(ada);
      assert.deepEqual([reply.code, (await client.closed).code], ['connection_limit', 4029]);
      assert.equal(
        (await server().http('GET', '/v1/subscribe?topics=system.a', { token: bob })).json.code,
        'connection_limit',
      );
      await adas[0].client.close();
      await eventually(async () => (await attempt(bob)).reply.type === 'auth.ok');
    });

    test('subscriptions per connection are limited', async () => {
      const client = await server().connect();
      await client.subscribe(['many.a', 'many.*']);
      assert.equal((await client.subscribe('many.b')).code, 'subscription_limit');
      assert.equal((await client.subscribe('many.a')).type, 'subscribed');
    });
  },
);

onEveryShape({ slowReaderBytes: '256KB', historyMaxMessages: 1000 }, (server) => {
  test('a subscriber that stops reading is closed within its budget, delays nobody, and can resume', async () => {
    const [slow, quick, events] = [
      await server().connect(),
      await server().connect(),
      await server().sse('topics=slow.one'),
    ];
    await Promise.all([slow.subscribe('slow.one'), quick.subscribe('slow.one'), events.next('subscribed')]);
    slow.socket.pause();
    events.response.pause();
    let last = 0;
    const leaves = () =>
      quick.frames.all.filter(({ message_type }) => message_type === 'presence.leave').length;
    while (leaves() < 2) {
      assert.ok(last < 400, 'the slow readers should have been closed by now');
      last = (await server().publish('slow.one', 'x'.repeat(100_000))).offset;
      assert.equal((await quick.message()).offset, last);
    }
    slow.socket.resume();
    events.response.resume();
    assert.deepEqual(await slow.closed, { code: 4008, reason: 'slow_consumer' });
    assert.equal((await events.next('error')).code, 'slow_consumer');

    const again = await (
      await server().connect()
    ).subscribe('slow.one', { resume: { 'slow.one': { ...slow.messages.at(-1), data: 0 } } });
    const resumed = await server().sse('topics=slow.one', serviceToken, {
      'last-event-id': events.lastEventId!,
    });
    await resumed.events.take(({ data }) => data.offset === last);
    for (const messages of [
      [...slow.messages, ...again.history],
      [...events.messages, ...resumed.messages],
    ]) {
      assert.deepEqual(
        messages.map(({ offset }) => offset),
        Array.from({ length: last }, (_, index) => index + 1),
      );
    }
  });
});
