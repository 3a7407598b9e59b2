import assert from 'node:assert/strict';
import { startTestServer } from '../../support/server.ts';
import { range, reconnecting } from '../world.ts';

export const scenarios = {
  async 'resumes through cuts while publishing goes on, with every message once and in order'({
    open,
    topic,
    link,
    publish,
  }) {
    const reader = await (await open()).subscribe(topic);
    for (const round of range(3)) {
      const publishing = publish(topic, ...range(25, round * 25));
      await reader.until(({ data }) => data.length > round * 25);
      link.cut();
      await publishing;
    }
    await publish(topic, 'last');
    await reader.until(({ data }) => data.includes('last'));
    assert.deepEqual(reader.data, [...range(75), 'last']);
    assert.deepEqual(reader.gap, []);
  },

  async 'a wildcard resumes into topics that began while it was away'({ open, topic, link, publish }) {
    await publish(`${topic}.old`, 'too early');
    const client = await open();
    const reader = await client.subscribe(`${topic}.*`);
    await publish(`${topic}.known`, 'seen');
    await reader.until(({ data }) => data.length);
    await link.whileDown(async () => {
      await publish(`${topic}.known`, 'missed');
      await publish(`${topic}.new`, 'unheard of');
    });
    await reader.until(({ data }) => data.length >= 3);
    await publish(`${topic}.known`, 'last');
    await reader.until(({ data }) => data.includes('last'));
    assert.deepEqual(reader.data.sort(), ['last', 'missed', 'seen', 'unheard of']);
  },

  async 'reports a gap when more was missed than history keeps'({ open, topic, link, publish }) {
    const reader = await (await open()).subscribe(topic);
    await link.whileDown(() => publish(topic, ...range(105)));
    await reader.until(({ data }) => data.includes(104));
    assert.deepEqual(reader.gap, [topic]);
    assert.deepEqual(reader.data, range(100, 5));
  },

  async 'after a restart that lost the log, reports a gap and takes no new message for a repeat'({
    open,
    topic,
    link,
    publish,
  }) {
    const reader = await (await open()).subscribe(topic);
    await publish(topic, 1, 2);
    await reader.until(({ data }) => data.length === 2);
    await using restarted = await startTestServer();
    await restarted.publish(topic, 3);
    link.targetPort = restarted.running.httpPort;
    link.cut();
    await reader.until(({ data }) => data.includes(3));
    assert.deepEqual([reader.data, reader.gap], [[1, 2, 3], [topic]]);
    await reader.unsubscribe();
  },

  async 'a REST publish whose answer was lost lands once'({ open, topic, link, history }) {
    const allowances = [1, 1];
    link.cutAfterBytes = () => allowances.pop() ?? Infinity;
    assert.equal((await (await open()).call('publish', { topic, data: 'once' })).offset, 1);
    assert.deepEqual([await history(topic), allowances], [['once'], []]);
  },

  async 'publishes made while the link is down arrive in order'({ open, topic, link, history }) {
    const client = await open();
    await client.subscribe(topic);
    let publishing;
    await link.whileDown(async () => {
      await client.until(reconnecting);
      publishing = client.call('publish_all', { topic, values: range(10) });
      await client.hasReadCalls();
    });
    await publishing;
    assert.deepEqual(await history(topic), range(10));
  },

  async 'notices a silent link, and a publish that was stuck in it lands once'({
    open,
    topic,
    link,
    history,
  }) {
    const client = await open({ heartbeat_ms: 300 });
    const reader = await client.subscribe(topic);
    link.stall();
    const publishing = client.call('publish', { topic, data: 'once' });
    await client.until(reconnecting);
    link.resume();
    await publishing;
    await reader.until(({ data }) => data.length);
    assert.deepEqual([await history(topic), reader.data], [['once'], ['once']]);
  },

  async 'times out when the server cannot be reached'({ open, topic, link }) {
    const client = await open({ timeout_ms: 300 });
    await link.whileDown(() => assert.rejects(client.subscribe(topic), { code: 'timeout' }));
  },

  async 'a publish to a server that is gone says why it timed out'({ open, topic, link }) {
    link.cutAfterBytes = () => 0;
    const client = await open({ timeout_ms: 1500 });
    await assert.rejects(client.call('publish', { topic, data: 1 }), {
      code: 'timeout',
      message: /No answer in .*: ./,
    });
  },

  async 'replaces a token before it expires, and loses nothing'({
    open,
    topic,
    publish,
    tokenFor,
    pastExpiry,
  }) {
    const brief = await tokenFor('ada', { lifeSeconds: 2 });
    const client = await open({ tokens: [brief, await tokenFor('ada')] });
    const reader = await client.subscribe(topic);
    await pastExpiry(brief);
    await publish(topic, 'still here');
    await reader.until(({ data }) => data.length);
    assert.deepEqual(reader.data, ['still here']);
  },

  async 'asks for another token when one is refused'({ open, topic, tokenFor }) {
    const tokens = [await tokenFor('ada', { lifeSeconds: -600 }), `Bearer ${await tokenFor('ada')}`];
    await (await open({ tokens })).subscribe(topic);
    assert.deepEqual((await (await open({ tokens })).call('history', { topic })).messages, []);
  },

  async 'gives up on a token that stays bad'({ open, topic }) {
    for (const tokens of [['wrong'], ['wrong', 'also wrong']]) {
      const client = await open({ tokens });
      await assert.rejects(client.subscribe(topic), { code: 'invalid_token' });
      assert.deepEqual(client.state.at(-1), { state: 'closed', code: 'invalid_token' });
    }
  },

  async 'a new token with fewer rights ends the subscription that it does not cover'({
    open,
    topic,
    tokenFor,
  }) {
    const tokens = [await tokenFor('ada', { lifeSeconds: 5 }), await tokenFor('ada', { sessions: [] })];
    const client = await open({ tokens });
    const reader = await client.subscribe(topic);
    await reader.until(({ end }) => end.length);
    assert.deepEqual(reader.end, [{ code: 'forbidden' }]);
  },

  async 'can be used again after closing'({ open, topic, publish }) {
    const client = await open();
    const first = await client.subscribe(topic);
    await client.call('close');
    const second = await client.subscribe(topic);
    await publish(topic, 1);
    await second.until(({ data }) => data.length);
    assert.deepEqual([first.data, first.end], [[], [{}]]);
  },
};
