import assert from 'node:assert/strict';
import { startTestServer } from '../../support/server.ts';
import { range, reconnecting } from '../world.ts';

const attempts = ({ state }) => state.filter((each) => each.state === 'reconnecting').length;

const PROXY_ANSWERS = [
  { status: 404, type: 'text/plain', body: '404 page not found' },
  { status: 429, type: 'application/json', body: '{"code":429,"message":"Slow down"}' },
  { status: 403, type: 'application/json', body: '{"code":"AccessDenied","message":"No route"}' },
  { status: 200, type: 'text/html', body: '<h1>Sign in to this network</h1>' },
];

export const scenarios = {
  async 'a replay that takes longer than the heartbeat and the timeout arrives'({
    open,
    topic,
    link,
    publish,
  }) {
    await publish(topic, ...range(100).map((number) => `${number} `.padEnd(20_000, 'x')));
    link.bytesPerSecond = 800_000;
    const timing = { heartbeat_ms: 700, timeout_ms: 1500 };
    const [client, backend] = [await open(timing), await open(timing)];
    const [reader, page] = await Promise.all([
      client.subscribe(topic, { since: 0 }),
      backend.call('history', { topic, limit: 100 }),
    ]);
    assert.deepEqual(
      reader.data.map((text) => parseInt(text)),
      range(100),
    );
    assert.deepEqual([page.messages.length, attempts(client)], [100, 0]);
  },

  async "waits out a proxy's own errors"({ open, topic, link, history }) {
    const [client, backend] = [await open(), await open()];
    const reader = await client.subscribe(topic);
    link.ownAnswer = PROXY_ANSWERS[0];
    link.cut();
    const publishing = backend.call('publish', { topic, data: 'through' });
    for (const answer of PROXY_ANSWERS) {
      link.ownAnswer = answer;
      const before = attempts(client);
      await client.until(() => attempts(client) > before + 1);
    }
    link.ownAnswer = undefined;
    await publishing;
    await reader.until(({ data }) => data.length);
    assert.deepEqual([await history(topic), reader.end], [['through'], []]);
  },

  async "a backlog lands whole and in order, within the sender's rate limit"({
    open,
    topic,
    link,
    tokenFor,
  }) {
    await using limited = await startTestServer({ rateLimitUser: 20 });
    link.targetPort = limited.running.httpPort;
    const client = await open({ tokens: [await tokenFor('ada', { pubsub: { publish: [topic] } })] });
    const reader = await client.subscribe(topic);
    let publishing;
    await link.whileDown(async () => {
      await client.until(reconnecting);
      publishing = client.call('publish_all', { topic, values: range(35) });
      await client.hasReadCalls();
    });
    await publishing;
    await reader.until(({ data }) => data.length === 35);
    assert.deepEqual(reader.data, range(35));
    await client.call('close');
  },

  async 'a status that was set while the link was down wins over the one before'({
    open,
    topic,
    link,
    tokenFor,
  }) {
    const client = await open({ tokens: [await tokenFor('ada')] });
    await client.subscribe(topic);
    await client.call('update_presence', { topic, update: { status: 'typing', color: 'red' } });
    let updating;
    await link.whileDown(async () => {
      await client.until(reconnecting);
      updating = client.call('update_presence', { topic, update: { status: 'away' } });
      await client.hasReadCalls();
    });
    await updating;
    // A topic's calls keep their order, so anything that was still to be restored has been by now.
    await client.call('update_presence', { topic, update: { line: 3 } });
    const { status, metadata } = (await client.call('presence', { topic })).members.at(-1);
    assert.deepEqual([status, metadata], ['away', { color: 'red', line: 3 }]);
  },

  async 'a status whose call timed out is still restored'({ open, topic, link, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada')], timeout_ms: 1500 });
    const reader = await client.subscribe(topic);
    await client.call('update_presence', { topic, update: { status: 'typing' } });
    await link.whileDown(async () => {
      await client.until(reconnecting);
      await assert.rejects(client.call('update_presence', { topic, update: { status: 'away' } }), {
        code: 'timeout',
      });
    });
    await reader.until(({ presence }) => presence.at(-1).some(({ status }) => status === 'away'));
  },

  async 'subscriptions that come back faster than the limit allows all come back'({
    open,
    topic,
    link,
    tokenFor,
  }) {
    await using limited = await startTestServer({ rateLimitSubscribe: 5 });
    const client = await open({ tokens: [await tokenFor('ada', { pubsub: { subscribe: [`${topic}.*`] } })] });
    const readers = await Promise.all(
      range(8).map((number) => client.subscribe(`${topic}.${number}`, { since: 0 })),
    );
    for (const number of range(8)) await limited.publish(`${topic}.${number}`, number);
    link.targetPort = limited.running.httpPort;
    link.cut();
    for (const reader of readers) await reader.until(({ data, end }) => data.length || end.length);
    assert.deepEqual(
      readers.flatMap(({ data }) => data),
      range(8),
    );
    await client.call('close');
  },
};
