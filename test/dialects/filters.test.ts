import assert from 'node:assert/strict';
import { it } from 'node:test';
import { onEveryShape } from '../support/server.ts';

const FILTER = { types: ['job', 'end'], data: { 'owner.id': 7, urgent: true } };
const WANTED = { owner: { id: 7 }, urgent: true };

onEveryShape(
  {},
  (server) => {
    async function publishMix(topic: string) {
      await server().publish(topic, { ...WANTED, n: 1 }, { type: 'job' });
      await server().publish(topic, WANTED, { type: 'other' });
      for (const data of [{ ...WANTED, owner: { id: '7' } }, { owner: { id: 7 } }, null, 'text'])
        await server().publish(topic, data, { type: 'job' });
      await server().publish(topic, { ...WANTED, n: 2 }, { type: 'end' });
    }
    const numbers = (messages: any[]) => messages.map(({ data, offset }) => [data.n, offset]);

    it('a filter passes only its types and equal fields, live and in a replay, on both transports', async () => {
      const [filtered, plain] = [await server().connect(), await server().connect()];
      await filtered.subscribe('mix.*', { filter: FILTER });
      await plain.subscribe('mix.a');
      const sse = await server().sse(`topics=mix.a&filter=${encodeURIComponent(JSON.stringify(FILTER))}`);
      await publishMix('mix.a');
      await Promise.all([filtered.message('end'), plain.message('end'), sse.message('end')]);
      const { history, gaps } = await (
        await server().connect()
      ).subscribe('mix.a', { filter: FILTER, since: 0 });
      for (const messages of [filtered.messages, sse.messages, history])
        assert.deepEqual(numbers(messages), [
          [1, 1],
          [2, 7],
        ]);
      assert.deepEqual(gaps, []);
      assert.equal(plain.messages.length, 7);
    });

    it('overlapping subscriptions get what any of their filters passes, once', async () => {
      const client = await server().connect();
      await client.subscribe('both.a', { filter: { types: ['end'] } });
      await client.subscribe('both.*', { filter: FILTER });
      await publishMix('both.a');
      await client.message('end');
      await client.request({ type: 'ping' });
      assert.deepEqual(numbers(client.messages), [
        [1, 1],
        [2, 7],
      ]);
    });

    it('a malformed filter is refused by name', async () => {
      const client = await server().connect();
      for (const filter of [{ types: 'job' }, { data: { a: { nested: 1 } } }, { type: ['job'] }])
        assert.match((await client.subscribe('bad.a', { filter })).message, /filter/);
    });
  },
  [2],
);
