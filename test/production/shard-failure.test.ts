import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { homeOf } from '../../actors/mailbox.ts';
import { PubSub } from '../../clients/js/src/index.ts';
import { RestartPolicy } from '../../server/primary/restart-policy.ts';
import { adminToken, serviceToken, token } from '../support/server.ts';
import { openPipe, openSocket } from './support/clients.ts';
import { connectTo, Host, topicOn } from './support/host.ts';

describe('a shard that fails', { concurrency: 2 }, () => {
  test('is replaced, while the other keeps its connections and gets its subscriptions back', async (t) => {
    const host = await Host.start(t, { MAX_CONNECTIONS_PER_USER: '1' });
    const [lost, kept] = [topicOn(1, 'room'), topicOn(0, 'room')];
    // The count of this user's connections is kept by the shard that lives.
    const sub = ['ada', 'bob', 'cy', 'di', 'ed'].find((name) => homeOf(`user:${name}`, 2) === 0);
    const user = await token({ sub, pubsub: { subscribe: ['room.**'] } });
    const [survivor, watcher] = [await connectTo(host, 0), await connectTo(host, 0)];
    const victim = await connectTo(host, 1, user);
    const { positions } = await survivor.subscribe([lost, kept]);
    await watcher.subscribe('room.*');
    await victim.subscribe(kept);
    await survivor.publish(lost, 'before');
    await Promise.all([survivor.message(), watcher.message()]);

    assert.equal((await host.replace(1)).shard, 1);
    assert.equal((await victim.closed).code, 1006);
    assert.equal((await survivor.message('presence.leave')).data.client_id, victim.clientId);
    assert.equal((await survivor.next('gap')).topic, lost);
    await watcher.next('gap');

    const receipt = await host.publish(lost, 'after');
    assert.notEqual(receipt.epoch, positions[lost].epoch);
    for (const reader of [survivor, watcher]) assert.equal((await reader.message()).data, 'after');
    await host.publish(kept, 'undisturbed');
    assert.equal((await survivor.message()).epoch, positions[kept].epoch);
    const { members } = (await host.http('GET', `/v1/topics/${lost}/presence`)).json;
    assert.deepEqual(
      members.map(({ client_id }) => client_id),
      [survivor.clientId],
    );
    await host.connect(user);
  });

  test('gives an ending to the streams that it was home to, and to those that it was reading', async (t) => {
    const host = await Host.start(t, { STREAM_IDLE_TIMEOUT: '600' });
    const reader = await connectTo(host, 0);
    const topics = [0, 1].flatMap((home) => ['a', 'b', 'c', 'd'].map((name) => topicOn(home, name)));
    await reader.subscribe(topics);
    // Sockets go to the shard that has fewer, so each home gets pipes on both.
    const pipes = topics.map((topic) => openPipe(host.url, topic));
    for (const { request } of pipes) request.write('Hello');
    await Promise.all(topics.map(() => reader.message('token')));

    await host.replace(1);
    for (const { request } of pipes) request.end();
    const ended = () =>
      new Set(reader.messages.filter((m) => /error|complete/.test(m.message_type)).map((m) => m.topic));
    await reader.frames.until(() => ended().size === topics.length, 'an ending in every topic');
  });

  test("costs an SDK's answers no ending but their own", async (t) => {
    const host = await Host.start(t);
    const reader = await connectTo(host, 0);
    const topics = [0, 1].map((home) => topicOn(home, 'answer'));
    await reader.subscribe(topics);
    const replaced = Promise.withResolvers<undefined>();
    async function* model() {
      yield 'Hello';
      await replaced.promise;
      yield ' again';
    }
    const backend = new PubSub({ url: host.url, token: serviceToken });
    const results = topics.map((topic) => backend.pipe(topic, model()));
    await Promise.all(topics.map(() => reader.message('token')));

    await host.replace(1);
    await reader.next('gap');
    replaced.resolve(undefined);
    for (const result of results) assert.equal((await result).answer!.text, 'Hello again');
    await Promise.all(topics.map(() => reader.message('message.complete')));
    assert.ok(reader.messages.every(({ message_type }) => message_type !== 'stream.error'));
  });

  test('is replaced when it spins, exits or fills its heap, and the only shard too', async (t) => {
    const host = await Host.start(t, { WORKERS: '1', SHARD_TIMEOUT: '1', MAX_MEMORY: '128MB' });
    const causes = { spin: /hung/, exit: /code: 3/, leak: /memory|hung/ };
    for (const [kind, cause] of Object.entries(causes)) {
      const client = await host.connect();
      host.inject(0, kind as keyof typeof causes);
      assert.match((await host.logged('A shard died')).err.message, cause);
      await client.closed;
      // This socket waits in the primary for the replacement.
      assert.equal((await (await host.connect()).publish('alive', kind)).type, 'published');
    }
  });

  test('takes with it a socket that was on its way there, which is not left to hang', async (t) => {
    const host = await Host.start(t, { WORKERS: '1', SHARD_TIMEOUT: '1', REQUEST_TIMEOUT: '600' });
    host.inject(0, 'block');
    await host.logged('Blocked');
    assert.equal(await (await openSocket(t, host.port)).said, '');
  });

  test('is not assumed of a process that was suspended', async (t) => {
    const host = await Host.start(t, { SHARD_TIMEOUT: '1' });
    const clients = [await connectTo(host, 0), await connectTo(host, 1)];
    host.child.kill('SIGSTOP');
    await sleep(2500);
    host.child.kill('SIGCONT');
    await sleep(600);
    for (const client of clients) assert.equal((await client.publish('awake', 1)).type, 'published');
    assert.deepEqual(
      host.log.all.filter(({ msg }) => msg.includes('died')),
      [],
    );
  });

  test('does not bring a revoked token back to life', async (t) => {
    const host = await Host.start(t, { WORKERS: '1' });
    const user = await token({ sub: 'mallory', jti: 'stolen' });
    const revoked = await host.http('POST', '/v1/admin/revoke', {
      token: adminToken,
      body: { jti: 'stolen' },
    });
    assert.equal(revoked.status, 200);
    await host.replace(0);
    await assert.rejects(host.connect(user), /token_revoked/);
    await host.connect(serviceToken);
  });

  test('is tried again ever later, and stops the host if it can never start', async (t) => {
    const host = await Host.start(t, { WORKERS: '1' });
    host.inject(0, 'never-start');
    assert.equal(await host.exited, 1);
    assert.deepEqual(
      host.log.all.flatMap(({ delayMs }) => delayMs ?? []),
      [0, 250, 500, 1000, 2000],
    );
  });

  test('does not hold up a stop', async (t) => {
    const host = await Host.start(t, { SHARD_TIMEOUT: '1' });
    const client = await connectTo(host, 0);
    host.inject(1, 'block');
    host.child.kill('SIGTERM');
    assert.equal((await client.closed).code, 1012);
    assert.equal(await host.exited, 0);
  });
});

test('a crash loop slows to a bound, and a long life is a fresh start', () => {
  const policy = new RestartPolicy();
  assert.deepEqual(
    [1, 1, 1, 1, 1, 1, 1].map((ms) => policy.died(ms)),
    [0, 250, 500, 1000, 2000, 4000, 4000],
  );
  assert.equal(policy.died(60_000), 0);
});
