import assert from 'node:assert/strict';
import { it } from 'node:test';
import { type HttpOptions, onEveryShape, token } from '../support/server.ts';

const ada = await token({ sub: 'ada', org_id: 'acme', pubsub: { publish: ['org.acme.own'] } });
const bob = await token({ sub: 'bob', org_id: 'acme' });

onEveryShape(
  { historyMaxMessages: 5 },
  (server) => {
    const marker = async (method: string, topic: string, options: HttpOptions = {}, query = '') =>
      (await server().http(method, `/v1/topics/${topic}/marker${query}`, { token: ada, ...options })).json;
    const publish = async (topic: string, count: number) => {
      const ids = [];
      for (let n = 0; n < count; n++) ids.push((await server().publish(topic, n)).id);
      return ids;
    };

    it("counts what follows each reader's own marker, which only moves forward", async () => {
      const topic = 'org.acme.news';
      const ids = await publish(topic, 4);
      assert.deepEqual(await marker('GET', topic), {
        topic,
        reader: 'ada',
        message_id: null,
        unread: 4,
        gap: false,
      });
      assert.equal((await marker('PUT', topic, { body: { message_id: ids[2] } })).unread, 1);
      assert.equal((await marker('PUT', topic, { body: { message_id: ids[0] } })).message_id, ids[2]);
      assert.equal((await marker('GET', topic, { token: bob })).unread, 4);
      assert.deepEqual(await marker('PUT', topic), {
        topic,
        reader: 'ada',
        message_id: ids[3],
        unread: 0,
        gap: false,
      });
    });

    it("leaves out the reader's own and transient messages, and counts a stream once", async () => {
      const topic = 'org.acme.own';
      await server().http('POST', `/v1/topics/${topic}/messages`, { token: ada, body: { data: 'mine' } });
      await server().publish(topic, {}, { transient: true });
      await server().http('POST', `/v1/topics/${topic}/streams?format=text`, { body: 'An answer' });
      await server().publish(topic, {}, { type: 'note' });
      assert.equal((await marker('GET', topic)).unread, 2);
      assert.equal((await marker('GET', topic, {}, '?types=note')).unread, 1);
      assert.equal((await marker('PUT', topic)).unread, 0);
    });

    it('says when unread messages have left history', async () => {
      await publish('org.acme.busy', 7);
      assert.partialDeepStrictEqual(await marker('GET', 'org.acme.busy'), { unread: 5, gap: true });
      assert.partialDeepStrictEqual(await marker('PUT', 'org.acme.busy'), { unread: 0, gap: false });
    });

    it("lets a service keep an agent's marker, and a user nobody's but their own", async () => {
      const topic = 'org.acme.agents';
      const ids = await publish(topic, 2);
      const moved = await marker(
        'PUT',
        topic,
        { token: undefined, body: { message_id: ids[0] } },
        '?reader=agent-1',
      );
      assert.partialDeepStrictEqual(moved, { reader: 'agent-1', unread: 1 });
      assert.equal((await marker('GET', topic, { token: undefined }, '?reader=agent-2')).unread, 2);
      assert.equal((await marker('GET', topic, {}, '?reader=bob')).code, 'forbidden');
      assert.equal((await marker('GET', 'org.other.news')).code, 'forbidden');
    });

    it('lists the markers of the topics that the reader may read', async () => {
      await Promise.all([publish('user.ada.inbox', 2), publish('user.bob.inbox', 1)]);
      const { json } = await server().http('GET', '/v1/markers?topics=user.*.inbox,system.quiet', {
        token: ada,
      });
      assert.deepEqual(
        json.markers.map(({ topic, unread }: any) => [topic, unread]),
        [
          ['user.ada.inbox', 2],
          ['system.quiet', 0],
        ],
      );
    });

    it('refuses an id that would hide messages yet to come', async () => {
      const topic = 'org.acme.guarded';
      const [id] = await publish(topic, 1);
      for (const ahead of [`${id.slice(0, -1)}9`, `msg_7${id.slice(5)}`, `msg_7${'Z'.repeat(25)}`])
        assert.equal((await marker('PUT', topic, { body: { message_id: ahead } })).code, 'not_found', ahead);
      assert.equal((await marker('PUT', topic, { body: { message_id: 'last' } })).code, 'invalid_message');
      assert.equal((await marker('GET', topic)).unread, 1);
    });
  },
  [2],
);
