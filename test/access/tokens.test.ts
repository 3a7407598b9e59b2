import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { test } from 'node:test';
import { SignJWT, UnsecuredJWT } from 'jose';
import { parseApiKeys } from '../../auth/api-keys.ts';
import { Authenticator } from '../../auth/authenticator.ts';
import { mapClaims, parseClaimMap } from '../../auth/claims.ts';
import { signToken } from '../../auth/sign.ts';
import { SECRET, token as sign } from '../support/server.ts';
import { silent } from './fixtures.ts';

const create = (options = {}) =>
  new Authenticator({ jwtSecret: SECRET, apiKeys: [], claimMap: parseClaimMap(''), log: silent, ...options });
const identify = async (claims, options = {}) => create(options).authenticate(await sign(claims));
const refused = (promise, message) => assert.rejects(promise, { code: 'invalid_token', message });

test('an HS256 token is refused once any part is changed, or if its header asks for more', async () => {
  const [header, payload, signature] = (await sign({ sub: 'ada' })).split('.');
  const [, otherPayload] = (await sign({ sub: 'eve' })).split('.');
  const otherHeader = Buffer.from('{"alg":"HS256","kid":"k"}').toString('base64url');
  const critical = await new SignJWT({ sub: 'ada', exp: 4e9 })
    .setProtectedHeader({ alg: 'HS256', crit: ['x'], x: 1 })
    .sign(Buffer.from(SECRET), { crit: { x: true } });
  for (const parts of [
    [header, otherPayload, signature],
    [otherHeader, payload, signature],
    [header, payload, signature.slice(0, -4)],
    [header, payload, ''],
    [header, payload, payload, signature],
    [critical],
  ])
    await refused(create().authenticate(parts.join('.')), /The token was refused/);
});

test('an HS256 token is judged the same whether or not its header has been seen before', async () => {
  const options = { issuer: 'https://id.example' };
  const now = Math.floor(Date.now() / 1000);
  const good = { sub: 'ada', iss: options.issuer, exp: now + 60 };
  const [header] = (await sign(good)).split('.');
  const signed = (payload: string, secret = SECRET) =>
    `${header}.${payload}.${createHmac('sha256', secret).update(`${header}.${payload}`).digest('base64url')}`;
  const encoded = (text: string, encoding?) => Buffer.from(text, encoding).toString('base64url');
  const withClaims = (claims) => encoded(JSON.stringify({ ...good, ...claims }));
  const accepted = [{}, { exp: undefined }, { nbf: now + 3 }, { name: 'é\ufffd' }, { iss: `${good.iss}/` }];
  const faulty = [
    ...[{ exp: now - 1 }, { exp: null }, { exp: '4000000000' }, { nbf: now + 60 }, { iat: 'now' }],
    ...[{ iss: undefined }, { iss: [good.iss] }, { iss: 'https://other.example' }, { typ: 'ID' }],
  ];
  const tokens = [
    ...[...accepted, ...faulty].map((claims) => signed(withClaims(claims))),
    ...['[]', 'null', '{'].map((text) => signed(encoded(text))),
    signed(encoded(JSON.stringify({ ...good, name: 'é' }), 'latin1')),
    signed(`${withClaims({})}!`),
    signed(withClaims({}), 'another secret'),
    signed(withClaims({})).slice(0, -1),
    signed(withClaims({})).replace(withClaims({}), withClaims({ sub: 'eve' })),
  ];
  const seasoned = create(options);
  await seasoned.authenticate(await sign(good));
  const verdictOf = (authenticator, token) =>
    authenticator.authenticate(token).catch(({ message }) => message);
  for (const [index, token] of tokens.entries()) {
    const verdict = await verdictOf(seasoned, token);
    assert.deepEqual(verdict, await verdictOf(create(options), token));
    assert.equal(verdict.id, index < accepted.length ? 'ada' : undefined, `token ${index}`);
  }
});

test('a token gives its identity, with or without "Bearer"', async () => {
  const token = await sign({
    sub: 'ada',
    org_id: 7,
    name: 'Ada',
    picture: 'p',
    sessions: ['a', 2],
    agents: 'bot',
    jti: 'j',
    iat: 5,
    exp: 4e9,
  });
  for (const presented of [token, `Bearer ${token}`, `bearer  ${token}\r\n`])
    assert.deepEqual(await create().authenticate(presented), {
      kind: 'user',
      id: 'ada',
      admin: false,
      orgId: '7',
      name: 'Ada',
      avatarUrl: 'p',
      tokenId: 'j',
      issuedAtMs: 5000,
      expiresAtMs: 4e12,
      sessions: ['a', '2'],
      sharedSessions: [],
      agents: ['bot'],
      spaces: [],
      rooms: [],
      grants: undefined,
    });
});

test('scopes make services and admins', async () => {
  for (const [scope, kind, admin] of [
    ['openid pubsub:service', 'service', false],
    [['openid', 'pubsub:admin'], 'service', true],
    ['pubsub:services not-pubsub:admin', 'user', false],
  ])
    assert.partialDeepStrictEqual(await identify({ sub: 'x', scope }), { kind, admin });
  assert.equal((await identify({ client_id: 'billing', scope: 'pubsub:service' })).id, 'billing');
});

test('a bad token is refused with the cause', async () => {
  const authenticator = create();
  for (const [token, message] of [
    ['', /empty/],
    ['Bearer ', /empty/],
    ['hunter2', /neither a JWT nor a known API key/],
    ['x'.repeat(100_000), /over 65536/],
    [new UnsecuredJWT({ sub: 'ada' }).encode(), /algorithm "none"/],
    [await signToken('another secret', { sub: 'ada' }, { expiresInSeconds: 60 }), /signature/],
    [await signToken(SECRET, { sub: 'ada' }, { expiresInSeconds: 0 }), /expired/],
    [await sign({ sub: 'ada', nbf: 4e9 }), /not valid yet/],
    [await sign({ sub: 'ada', exp: 'never' }), /"exp" claim must be a number/],
    [await sign({ client_id: 'app' }), /"sub": is missing/],
    [await sign({ sub: 2 ** 53 }), /"sub": expected an id/],
    [await sign({ sub: '\ud800' }), /"sub": expected an id/],
    [await sign({ sub: 'ada', sessions: [{ id: 1 }] }), /"sessions": expected an id/],
    [await sign({ sub: 's', scope: 'pubsub:service', pubsub: ['a'] }), /"pubsub": expected/],
    [await sign({ sub: 's', pubsub: { publish: ['a b'] } }), /"pubsub": Topic "a b"/],
  ])
    await refused(authenticator.authenticate(token), message);
});

test('refresh and ID tokens are refused under each provider’s spelling', async () => {
  for (const marker of [
    { tokenType: 'refresh-token' },
    { tokenType: 'id-token' },
    { TokenType: 'RefreshToken' },
    { token_type: 'refresh' },
    { token_type: 'id_token' },
    { token_use: 'id' },
    { typ: 'ID' },
    { typ: 'Offline' },
    { type: 'refresh' },
  ])
    await refused(identify({ sub: 'ada', ...marker }), /not an access token/);
  const logout = new SignJWT({ sub: 'ada' }).setProtectedHeader({ alg: 'HS256', typ: 'logout+jwt' });
  await refused(create().authenticate(await logout.sign(Buffer.from(SECRET))), /not an access token/);
  for (const marker of [
    { tokenType: 'access-token' },
    { token_use: 'access' },
    { typ: 'Bearer' },
    { type: 'paid' },
  ])
    assert.equal((await identify({ sub: 'ada', ...marker })).id, 'ada');
});

test('issuer and audience are checked once they are configured', async () => {
  const expected = { issuer: 'https://id.example', audience: 'ringcast' };
  assert.equal(
    (await identify({ sub: 'ada', iss: 'https://id.example/', aud: ['x', 'ringcast'] }, expected)).id,
    'ada',
  );
  await refused(identify({ sub: 'ada', iss: 'https://id.example.org', aud: 'ringcast' }, expected), /issuer/);
  await refused(identify({ sub: 'ada', iss: 'https://id.example' }, expected), /audience/);
});

test('a token that was verified before is still refused the moment it expires', async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: 1_000_000 });
  const authenticator = create();
  const token = await signToken(SECRET, { sub: 'ada' }, { expiresInSeconds: 10 });
  const first = await authenticator.authenticate(token);
  t.mock.timers.tick(9999);
  assert.equal(await authenticator.authenticate(token), first);
  t.mock.timers.tick(1);
  await refused(authenticator.authenticate(token), /expired/);
});

test('claims can be read from other names, paths and URL namespaces', async () => {
  const claimMap = parseClaimMap(
    'org_id=owner, sessions=app.sessions,agents=https://example.com/app.agents,name=constructor',
  );
  const expected = { orgId: 'acme', sessions: ['a'], agents: ['bot'], name: 'ada' };
  const claims = {
    sub: 'ada',
    org_id: 'no',
    owner: 'acme',
    app: { sessions: ['a'] },
    'https://example.com/app': { agents: ['bot'] },
  };
  assert.partialDeepStrictEqual(await identify(claims, { claimMap }), expected);
  const mapped = mapClaims({ sub: 'ada', org_id: 'acme', sessions: ['a'], agents: ['bot'] }, claimMap);
  assert.partialDeepStrictEqual(await identify(mapped, { claimMap }), expected);
  assert.throws(() => parseClaimMap('org=owner'), /expected one of sub, org_id.*"org"/);
  assert.throws(() => parseClaimMap('org_id'), /expected pairs/);
});

test('an API key is a service, under a name that is never the key', async () => {
  const simple = create({ apiKeys: parseApiKeys(' c2VjcmV0== , billing:k2,billing:k:3,') });
  const ids = await Promise.all(['c2VjcmV0==', 'Bearer k2', 'k:3'].map((key) => simple.authenticate(key)));
  assert.deepEqual(
    ids.map(({ id }) => id),
    ['api-key-1', 'billing', 'billing'],
  );
  assert.partialDeepStrictEqual(ids[0], { kind: 'service', admin: false, expiresAtMs: Infinity });
  await refused(simple.authenticate('billing'), /known API key/);

  const full = create({
    apiKeys: parseApiKeys('[{"name":"ops","key":"k1","admin":true},{"key":"k2","publish":["a.*"]}]'),
  });
  assert.partialDeepStrictEqual(await full.authenticate('k1'), { id: 'ops', admin: true });
  assert.deepEqual((await full.authenticate('k2')).grants, { subscribe: [], publish: ['a.*'] });
});

test('faulty API keys are refused without being quoted', () => {
  for (const text of [
    's3cret,s3cret',
    's3cret s3cret2',
    's3cret:',
    ':s3cret',
    's3cret:s3cret',
    '[{"key":s3cret}]',
    '{"s3cret":"ops"}',
    '[{"key":"s3cret","admin":"yes"}]',
  ])
    assert.throws(
      () => parseApiKeys(text),
      ({ message }) => /expected/.test(message) && !message.includes('s3cret'),
      text,
    );
});
