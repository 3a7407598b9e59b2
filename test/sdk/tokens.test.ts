// Signing on a backend. What a client asks of its token function is in scenarios/tokens.ts.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { jwtVerify } from 'jose';
import { sessionIds, signToken } from '../../clients/js/src/extras/token.ts';
import { topicSegment } from '../../clients/js/src/index.ts';

test('signs what another library verifies, under the names that the server reads', async () => {
  const secret = 'sécret 🔑';
  const given = { user: 7, org: 'acme', name: 'Zoë 😀', sharedSessions: ['b'], publish: ['room.*'] };
  const token = await signToken(secret, { ...given, expiresInSeconds: 90, claims: { aud: 'ringcast' } });
  const { jti, iat, exp, ...claims } = (await jwtVerify(token, Buffer.from(secret))).payload;
  assert.deepEqual([typeof jti, exp - iat], ['string', 90]);
  assert.deepEqual(claims, {
    sub: '7',
    org_id: 'acme',
    name: 'Zoë 😀',
    shared_sessions: ['b'],
    pubsub: { publish: ['room.*'] },
    aud: 'ringcast',
  });
});

test('names a mistake in signing', async () => {
  await assert.rejects(signToken(undefined, { user: 'ada' }), /JWT_SECRET/);
  await assert.rejects(signToken('s', { user: undefined }), /needs "user"/);
  await assert.rejects(signToken('s', { sub: 'ada' }), /no option "sub"/);
  await assert.rejects(signToken('s', { user: 'ada', sessions: 'abc' }), /"sessions" as an array/);
});

test('finds the conversations among whatever a page sent', () => {
  const topics = ['a', 'a', topicSegment('x|é'), '*', 'a.b', '--', '--_', '--YQ'].map(
    (id) => `chat.session.${id}`,
  );
  assert.deepEqual(sessionIds([...topics, 'user.ada', 7, null]), ['a', 'x|é']);
  assert.deepEqual(sessionIds('chat.session.a'), []);
});
