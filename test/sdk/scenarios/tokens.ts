import assert from 'node:assert/strict';
import { SECRET } from '../../support/server.ts';
import { range, reconnecting } from '../world.ts';

export const scenarios = {
  async 'a conversation that is newer than the token is read with a fresh one, which the SDK signed'({
    open,
    topic,
    publish,
  }) {
    const client = await open({ tokens: ['none yet'], as_function: true });
    const offer = async (...topics) =>
      client.call('offer', { tokens: [await client.call('sign', { secret: SECRET, user: 'ada', topics })] });
    await offer(topic);
    const first = await client.subscribe(topic);
    const created = `${topic}-new`;
    await publish(created, 'before');
    await offer(topic, created);
    const second = await client.subscribe(created, { since: 0 });
    await publish(topic, 'still');
    await first.until(({ data }) => data.length);
    assert.deepEqual([first.data, second.data], [['still'], ['before']]);
    assert.deepEqual(client.asked, [
      { topics: [topic], refused: false },
      { topics: [topic, created], refused: true },
    ]);
    assert.deepEqual(
      client.state.map(({ state }) => state),
      ['connecting', 'connected'],
    );
  },

  async 'a topic that stays forbidden costs one more token, and is tried afresh once it is shared'({
    open,
    topic,
    tokenFor,
  }) {
    const client = await open({ tokens: [await tokenFor('ada', { sessions: [] })], as_function: true });
    await assert.rejects(client.subscribe(topic), { code: 'forbidden' });
    assert.equal(client.asked.length, 2);
    await assert.rejects(client.call('history', { topic }), { code: 'forbidden' });
    assert.equal(client.asked.length, 3);
    await client.call('offer', { tokens: [await tokenFor('ada')] });
    await client.subscribe(topic);
  },

  async 'calls to a new topic get a fresh token too, and keep their order'({
    open,
    topic,
    tokenFor,
    history,
  }) {
    for (const name of [`${topic}.rest`, `${topic}.connected`]) {
      const tokens = [await tokenFor('ada'), await tokenFor('ada', { pubsub: { publish: [name] } })];
      const client = await open({ tokens });
      if (name.endsWith('connected')) await client.subscribe(topic);
      await client.call('publish_all', { topic: name, values: range(5) });
      assert.deepEqual(await history(name), range(5));
      assert.ok(client.asked.at(-1).topics.includes(name));
    }
  },

  async 'a wildcard is named to the token function, and gains a shared topic on request'({
    open,
    topic,
    tokenFor,
    publish,
  }) {
    const granting = (...names) =>
      tokenFor('ada', { pubsub: { subscribe: names.map((name) => `${topic}.${name}`) } });
    const client = await open({ tokens: [await granting(), await granting('a'), await granting('a', 'b')] });
    await client.subscribe(topic);
    await publish(`${topic}.a`, 'a');
    const reader = await client.subscribe(`${topic}.*`, { since: 0 });
    assert.deepEqual([reader.data, client.asked[1].topics], [['a'], [topic, `${topic}.*`]]);
    await client.call('renew_token');
    await client.subscribe(`${topic}.b`);
    await publish(`${topic}.b`, 'b');
    await reader.until(({ data }) => data.includes('b'));
  },

  async 'a wildcard that is added while the link is down is named too'({
    open,
    topic,
    link,
    tokenFor,
    publish,
  }) {
    const tokens = [await tokenFor('ada'), await tokenFor('ada', { pubsub: { subscribe: [`${topic}.*`] } })];
    const client = await open({ tokens });
    await client.subscribe(topic);
    await publish(`${topic}.a`, 'a');
    let subscribing;
    await link.whileRefused(async () => {
      await client.until(reconnecting);
      subscribing = client.subscribe(`${topic}.*`, { since: 0 });
      await client.hasReadCalls();
    });
    assert.deepEqual((await subscribing).data, ['a']);
  },

  async "after a sign-out, the next person does not get the first one's messages"({ open, tokenFor }) {
    const client = await open({ tokens: [await tokenFor('ada'), await tokenFor('grace')] });
    await client.subscribe('user.ada.alerts');
    await client.call('close');
    await assert.rejects(client.subscribe('user.ada.alerts'), { code: 'forbidden' });
    await client.subscribe('user.grace.alerts');
  },

  async 'what one person queued is never sent as another'({ open, topic, link, tokenFor, history }) {
    const writer = (user) => tokenFor(user, { pubsub: { publish: [topic] } });
    const client = await open({ tokens: [await writer('ada')], as_function: true });
    await client.subscribe(topic);
    let refused;
    await link.whileRefused(async () => {
      await client.until(reconnecting);
      refused = assert.rejects(client.call('publish', { topic, data: "Ada's" }), { code: 'closed' });
      await client.call('offer', { tokens: [await writer('grace')] });
      await client.call('renew_token');
      await refused;
    });
    await client.call('publish', { topic, data: "Grace's" });
    assert.deepEqual(await history(topic), ["Grace's"]);
  },

  async 'waits out a token function that returns its expired token for a while'({ open, topic, tokenFor }) {
    const tokens = [...Array(6).fill(await tokenFor('ada', { lifeSeconds: -600 })), await tokenFor('ada')];
    await (await open({ tokens })).subscribe(topic);
    await (await open({ tokens })).call('history', { topic });
  },

  async 'once it has worked, a token function may return nothing, or junk, for a while'({
    open,
    topic,
    tokenFor,
    link,
    publish,
  }) {
    const client = await open({ tokens: [await tokenFor('ada')], as_function: true });
    const reader = await client.subscribe(topic);
    const junk = [null, { error: 'down' }, '<html>', 'stale', 'stale', 'stale', 'stale'];
    await link.whileRefused(async () => {
      await client.until(reconnecting);
      await client.call('offer', { tokens: [...junk, await tokenFor('ada')] });
      await client.call('renew_token');
      await publish(topic, 'missed');
    });
    await reader.until(({ data }) => data.length);
    await client.until(({ asked }) => asked.length > junk.length + 1);
    assert.deepEqual(reader.end, []);
  },

  async 'names a token function that returns an object, at once and with none of its content'({
    open,
    topic,
  }) {
    const client = await open({ tokens: [{ token: 'secret' }], as_function: true });
    const named = ({ code, message }) =>
      code === 'token_unavailable' && /string.*(object|dict)/.test(message) && !message.includes('secret');
    await assert.rejects(client.call('publish', { topic, data: 1 }), named);
    await assert.rejects(client.subscribe(topic), named);
  },
};
