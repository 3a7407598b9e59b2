import assert from 'node:assert/strict';
import { scrape } from '../admin/support/operator.ts';
import { type Clients, token } from '../support/server.ts';

export const list = <Item>(count: number, make: (index: number) => Item) =>
  Array.from({ length: count }, (_, index) => make(index));

export const names = (prefix: string, count: number) => list(count, (n) => `${prefix}.t${n}`);

/** An ordinary user, who may also publish under its own name. */
export function userToken(id: string, claims: object = {}): Promise<string> {
  return token({ sub: id, pubsub: { publish: [`user.${id}.**`] }, ...claims });
}

let count = 0;

/** A second user with history and a subscription. Returns the check that it has noticed nothing. */
export async function bystander(server: Clients): Promise<() => Promise<void>> {
  const id = `bystander${count++}`;
  const [as, topic] = [await userToken(id), `user.${id}.inbox`];
  await server.publish(`user.${id}.kept`, 'old');
  const reader = await server.connect(as);
  await reader.subscribe(topic, { presence: false });
  return async () => {
    const { offset } = await server.publish(topic, 'new');
    assert.equal((await reader.message()).offset, offset);
    const { history, gaps } = await (await server.connect(as)).subscribe(`user.${id}.*`, { since: 0 });
    assert.deepEqual([history?.map(({ data }) => data).sort(), gaps], [['new', 'old'], []]);
    assert.deepEqual(
      reader.frames.all.map(({ type }) => type),
      ['auth.ok', 'subscribed', 'presence.snapshot', 'message'],
    );
    const restarts = Object.entries(await scrape(server)).filter(([name]) =>
      name.startsWith('shard_restarts'),
    );
    assert.deepEqual([...new Set(restarts.map(([, value]) => value))], [0]);
  };
}
