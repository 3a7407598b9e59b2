import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { Webhook } from 'standardwebhooks';
import { signatureHeaders } from '../../auth/signature.ts';
import { startTestServer, token } from '../support/server.ts';
import { identity, providerKey, startAuthority } from './fixtures.ts';

const now = Math.floor(Date.now() / 1000);
const [rsa, ec] = await Promise.all([providerKey('RS256', 'r'), providerKey('ES256', 'e')]);

/** The settings of docs/access.md, and tokens with the claims that each provider documents. */
const PROVIDERS: Record<string, { settings: any; user: any; service?: any; refused: any }> = {
  Auth0: {
    settings: { iamUrl: 'https://t.auth0.example/', jwtAudience: 'https://ringcast' },
    user: { sub: 'auth0|1', aud: ['https://ringcast', 'https://t.auth0.example/userinfo'], org_id: 'acme' },
    service: { sub: 'm2m@clients', aud: 'https://ringcast', scope: 'pubsub:service' },
    refused: { sub: 'auth0|1', aud: 'spa', client_id: 'https://ringcast' },
  },
  Clerk: {
    settings: { iamUrl: 'https://clerk.example', jwtClaims: 'org_id=o.id' },
    user: {
      sub: 'user_1',
      azp: 'https://app.example',
      v: 2,
      o: { id: 'acme', rol: 'admin' },
      exp: now + 600,
    },
    refused: { sub: 'user_1', iss: 'https://clerk.other.example' },
  },
  Cognito: {
    settings: {
      iamUrl: 'https://cognito.example/pool',
      jwtAudience: 'web, m2m',
      jwtClaims: 'org_id=custom:org',
      serviceScope: 'ringcast/service',
    },
    user: { sub: 'u', client_id: 'web', token_use: 'access', scope: 'pubsub:service', 'custom:org': 'acme' },
    service: { sub: 'm2m', client_id: 'm2m', token_use: 'access', scope: 'ringcast/service' },
    refused: { sub: 'u', client_id: 'another', token_use: 'access' },
  },
  Entra: {
    settings: {
      iamUrl: 'https://entra.example/acme/v2.0',
      jwtAudience: 'api',
      jwtClaims: 'sub=oid,org_id=tid,scope=roles',
      serviceScope: 'Ringcast.Service',
    },
    user: { sub: 'pairwise', oid: 'u', tid: 'acme', aud: 'api', scp: 'Ringcast.Service', iat: now - 300 },
    service: { sub: 's', oid: 's', tid: 'acme', aud: 'api', roles: ['Ringcast.Service'], idtyp: 'app' },
    refused: { oid: 'u', aud: 'api', iss: 'https://entra.example/other/v2.0' },
  },
  Firebase: {
    settings: { iamUrl: 'https://securetoken.example/project', jwtAudience: 'project' },
    user: { sub: 'u', aud: 'project', org_id: 'acme', firebase: { sign_in_provider: 'password' } },
    refused: { sub: 'u', aud: 'other-project' },
  },
  Keycloak: {
    settings: {
      iamUrl: 'https://keycloak.example/realms/r',
      jwtAudience: 'ringcast',
      jwtClaims: 'org_id=organization,scope=realm_access.roles',
    },
    user: { sub: 'u', typ: 'Bearer', aud: ['ringcast', 'account'], organization: { acme: { id: '1' } } },
    service: { sub: 's', typ: 'Bearer', aud: 'ringcast', realm_access: { roles: ['pubsub:service'] } },
    refused: { sub: 'u', typ: 'ID', aud: 'ringcast' },
  },
  Supabase: {
    settings: {
      iamUrl: 'https://ref.supabase.example/auth/v1',
      jwtAudience: 'authenticated',
      jwtClaims: 'org_id=app_metadata.org_id,name=user_metadata.name',
    },
    user: { sub: 'u', aud: 'authenticated', role: 'authenticated', app_metadata: { org_id: 'acme' } },
    refused: { role: 'anon' },
  },
};

describe("each provider's tokens", { concurrency: true }, () => {
  for (const [name, { settings, user, service, refused }] of Object.entries(PROVIDERS)) {
    test(name, async (t) => {
      const { url } = await startAuthority(t, () => ({ keys: [rsa.jwk, ec.jwk] }));
      await using server = await startTestServer({ jwtSecret: undefined, iamJwksUrl: url, ...settings });
      const statusOf = async (claims: object, org: string) => {
        const signed = await (name === 'Supabase' ? ec : rsa).sign({ iss: settings.iamUrl, ...claims });
        return (await server.http('GET', `/v1/topics/org.${org}.news/history`, { token: signed })).status;
      };
      assert.deepEqual(
        [await statusOf(user, 'acme'), await statusOf(user, 'other'), await statusOf(refused, 'acme')],
        [200, 403, 401],
      );
      if (service) assert.equal(await statusOf(service, 'other'), 200);
    });
  }
});

test('an organization claim may list one, and never passes for one if it is a record or has several', () => {
  const orgOf = (claim: unknown) => identity({ sub: 'u', org_id: claim }).orgId;
  assert.deepEqual([['acme'], { acme: {} }, [], {}].map(orgOf), ['acme', 'acme', undefined, undefined]);
  for (const several of [['a', 'b'], { a: {}, b: {} }])
    assert.throws(() => orgOf(several), /names 2 organizations/);
  assert.throws(() => orgOf({ id: 'acme' }), /expected an id/);
});

test('ADMIN_SCOPE takes the place of pubsub:admin', async () => {
  await using server = await startTestServer({ adminScope: 'ringcast/admin, ops' });
  const statusOf = async (scope: string) =>
    (await server.http('GET', '/v1/stats', { token: await token({ sub: 'x', scope }) })).status;
  assert.deepEqual(
    await Promise.all(['ringcast/admin', 'ops', 'pubsub:admin'].map(statusOf)),
    [200, 200, 403],
  );
});

test('a token is warned of a minute ahead, or later in its life if it is short-lived or renewed', async () => {
  await using server = await startTestServer();
  const aged = (lifeSeconds: number, leftSeconds: number) => {
    const exp = Math.floor(Date.now() / 1000) + leftSeconds;
    return token({ sub: 'ada', iat: exp - lifeSeconds, exp });
  };
  const isWarned = async (first: string, renewal?: string) => {
    const client = await server.connect(first);
    if (renewal) await client.request({ type: 'auth', token: renewal });
    await client.request({ type: 'ping' });
    return client.frames.all.some(({ type }) => type === 'auth.expiring');
  };
  const lasting = await aged(3600, 3600);
  assert.equal(await isWarned(await aged(60, 50)), false);
  assert.equal(await isWarned(await aged(60, 29)), true);
  assert.equal(await isWarned(await aged(3600, 59)), true);
  assert.equal(await isWarned(lasting, await aged(60, 25)), false);
  assert.equal(await isWarned(lasting, await aged(60, 11)), true);
  assert.equal(await isWarned(lasting, await aged(3600, 59)), true);
});

test('the Standard Webhooks library checks either kind of secret, given it as docs/runs.md says', () => {
  for (const secret of ['a plain sécret!', `whsec_${Buffer.alloc(32, 7).toString('base64')}`]) {
    const key = secret.startsWith('whsec_') ? secret : Buffer.from(secret).toString('base64');
    assert.deepEqual(new Webhook(key).verify('{"a":1}', signatureHeaders(secret, 'id', '{"a":1}')), { a: 1 });
  }
});
