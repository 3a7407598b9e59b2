import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { eventually } from '../support/inbox.ts';
import { onEveryShape, token } from '../support/server.ts';
import { providerKey, startAuthority, temporaryFile, topicsOf } from './fixtures.ts';

const RULES = `rules:
  - { pattern: room.<id>, require: { session_shared: <id> }, publish: true }
  - { pattern: agent.<id>.**, require: { agent_access: <id> } }
  - { pattern: org.<id>, require: { org_membership: <id> } }
`;

/** The ids whose next question the webhook fails. */
const broken = new Set<string>();
const hook = await startAuthority({ after }, ({ id }, response) =>
  broken.delete(id) ? void response.writeHead(500).end() : { allow: id.startsWith('yes') },
);
const provider = await startAuthority({ after }, () => ({ keys: [] }));
const options = {
  rulesFile: temporaryFile({ after }, RULES),
  authzUrl: hook.url,
  authzTimeout: 20,
  iamJwksUrl: provider.url,
  jwtClaims: 'org_id=owner',
};

onEveryShape(
  options,
  (server) => {
    test('a rules file and the webhook decide, for named topics and wildcards', async () => {
      for (const topic of ['room.yes', 'room.no']) await server().publish(topic, 'old');
      const ada = await server().connect(await token({ sub: 'ada' }));
      assert.deepEqual(topicsOf((await ada.subscribe('room.*', { since: 0 })).history), ['room.yes']);

      // These topics are new, so their first messages are published while the webhook is being asked.
      const backend = await server().connect();
      for (const topic of ['room.no-new', 'room.yes-new'])
        for (const data of [1, 2, 3]) backend.send({ type: 'publish', topic, data });
      for (const data of [1, 2, 3])
        assert.partialDeepStrictEqual(await ada.message(), { topic: 'room.yes-new', data });

      const replies = await Promise.all([1, 2].map((data) => ada.publish('room.yes', data)));
      assert.deepEqual(
        replies.map(({ offset }) => offset),
        [2, 3],
      );
      assert.deepEqual((await ada.message()).sender, { type: 'user', id: 'ada' });
      assert.equal((await ada.publish('room.no', 1)).code, 'forbidden');
      assert.equal((await ada.subscribe('room.no')).code, 'forbidden');
      broken.add('yes-broken');
      assert.partialDeepStrictEqual(await ada.subscribe('room.yes-broken'), {
        code: 'unavailable',
        retry_after_ms: 1000,
      });
      assert.deepEqual(topicsOf(ada.messages), ['room.yes', 'room.yes-new']);
    });

    test('a wildcard’s reader is told when a failing webhook cost them messages, and recovers', async () => {
      broken.add('yes-flaky');
      const bob = await server().connect(await token({ sub: 'bob' }));
      await bob.subscribe('agent.**');
      await server().publish('agent.yes-flaky.events', 'first');
      await eventually(() => !broken.has('yes-flaky'));
      await bob.frames.until(() =>
        bob.frames.all.some(({ type, data }) => type === 'gap' || data === 'first'),
      );
      await eventually(async () => {
        await server().publish('agent.yes-flaky.events', 'later');
        return bob.messages.some(({ data }) => data === 'later');
      });
    });

    test('the provider’s keys rotate, and then become unreachable', async () => {
      const [old, fresh, unknown] = await Promise.all(
        ['RS256', 'EdDSA', 'ES256'].map((alg) => providerKey(alg, alg)),
      );
      provider.answer = () => ({ keys: [old.jwk] });
      // Connections that stay open go to different shards, each of which has keys of its own.
      const connectEverywhere = async (key) => {
        for (let n = 0; n < 8; n++) {
          const socket = await server().connect(await key.sign({ sub: 'ada', owner: 'acme' }));
          assert.equal((await socket.subscribe('org.acme')).type, 'subscribed');
        }
      };
      await connectEverywhere(old);
      provider.answer = () => ({ keys: [fresh.jwk] });
      await connectEverywhere(fresh);
      provider.answer = (_body, response) => void response.destroy();
      const refused = await server().http('GET', '/v1/topics/system.a/history', {
        token: await unknown.sign({ sub: 'ada' }),
      });
      assert.deepEqual(
        [refused.status, refused.json.code, refused.headers.get('retry-after')],
        [503, 'unavailable', '1'],
      );
      await connectEverywhere(fresh);
    });
  },
  [0, 4],
);
