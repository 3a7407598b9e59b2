import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { json } from 'node:stream/consumers';
import { test, type TestContext } from 'node:test';
import { Turns } from '../../actors/turns.ts';
import { startAuthority } from '../access/fixtures.ts';
import { admin, scratchFile } from '../admin/support/operator.ts';
import { historyOf } from '../bridge/hosts.ts';
import { startPair } from '../dialects/support/backend.ts';
import { holds, Pipe } from '../streams/support/pipe.ts';
import { eventually } from '../support/inbox.ts';
import { type Clients, token } from '../support/server.ts';
import { bystander } from './support.ts';

const ASKED = { session_owner: '<id>' };

function rules(open: string[]): string {
  return JSON.stringify([
    { pattern: 'user.**', require: true },
    { pattern: 'asked.<id>', require: ASKED, publish: ASKED, run: ASKED },
    ...open.map((pattern) => ({ pattern, require: true, publish: true, run: true })),
  ]);
}

async function scene(t: TestContext) {
  const rulesFile = scratchFile(t, 'rules.json');
  writeFileSync(rulesFile, rules(['open', 'other']));
  const verdict = Promise.withResolvers();
  const hook = await startAuthority(t, () => verdict.promise);
  const { server } = await startPair(t, { rulesFile, authzUrl: hook.url, authzTimeout: 60 });
  return { server, rulesFile, hook, verdict, noticedNothing: await bystander(server) };
}

/** Sends the headers. The result sends the body, and gives the error's code. */
async function withheld(server: Clients, as: string, method: string, path: string, body: object) {
  const headers = { authorization: `Bearer ${as}`, expect: '100-continue' };
  const sent = request(server.url + path, { method, headers, agent: false });
  const response = once(sent, 'response');
  await once(sent, 'continue');
  // Its token has been checked once a later request's has.
  await server.http('GET', '/v1/topics/open/history', { token: as });
  return async () => {
    sent.end(JSON.stringify(body));
    const answer: any = await json((await response)[0]);
    return answer.code ?? answer.results?.[0].code;
  };
}

function withheldWrites(server: Clients, as: string) {
  return Promise.all([
    withheld(server, as, 'POST', '/v1/topics/open/messages', { data: 1 }),
    withheld(server, as, 'POST', '/v1/messages', { messages: [{ topic: 'open', data: 1 }] }),
    withheld(server, as, 'POST', '/v1/topics/open/runs', { input: 1 }),
    withheld(server, as, 'PUT', '/v1/topics/open/marker', {}),
  ]);
}

test('a request that was under way does nothing once its token has been revoked', async (t) => {
  const { server, hook, verdict, noticedNothing } = await scene(t);
  const as = await token({ sub: 'eve', jti: 'leaked' });
  const asAdmin = await token({ sub: 'eve', jti: 'leaked', scope: 'pubsub:admin' });
  const bodies = await withheldWrites(server, as);
  bodies.push(await withheld(server, asAdmin, 'POST', '/v1/admin/revoke', { jti: 'another' }));
  const codeOf = ({ json }) => json.code;
  const asking = [
    new Pipe(server, 'asked.a', 'id=s', { authorization: `Bearer ${as}` }).end('Hi').then(({ code }) => code),
    server.http('POST', '/v1/topics/asked.b/messages', { token: as, body: { data: 1 } }).then(codeOf),
    server.http('POST', '/v1/topics/asked.c/runs', { token: as, body: { input: 1 } }).then(codeOf),
    server.http('GET', '/v1/topics/asked.d/history', { token: as }).then(codeOf),
  ];
  (await server.connect(as)).send({ type: 'publish', topic: 'asked.e', data: 1 });
  await eventually(() => hook.calls.length === 5);

  assert.equal((await admin(server, 'revoke', { jti: 'leaked' })).status, 200);
  verdict.resolve(true);
  const codes = await Promise.all([...bodies.map((send) => send()), ...asking]);
  assert.deepEqual(codes, Array(9).fill('token_revoked'));
  for (const topics of ['open', 'asked.*']) assert.deepEqual((await historyOf(server, topics)).data, []);
  await noticedNothing();
});

test('a read that waited for its turn is not answered once its token has been revoked', async (t) => {
  const { server } = await scene(t);
  const [waiting, turn] = [Promise.withResolvers<any>(), Promise.withResolvers<any>()];
  const wait = (_tenant, read) => (waiting.resolve(), turn.promise.then(read));
  t.mock.method(Turns.prototype, 'replaying', wait, { times: 1 });
  const as = await token({ sub: 'eve', jti: 'leaked' });
  const answer = server.http('GET', '/v1/topics/open/history', { token: as });
  await waiting.promise;
  await admin(server, 'revoke', { jti: 'leaked' });
  await server.publish('open', 'too late');
  turn.resolve();
  assert.equal((await answer).json.code, 'token_revoked');
});

test('neither a request that was under way nor an open pipe outlives the rule that allowed it', async (t) => {
  const { server, rulesFile, noticedNothing } = await scene(t);
  const as = await token({ sub: 'eve' });
  const bodies = await withheldWrites(server, as);
  const headers = { authorization: `Bearer ${as}` };
  const [closed, kept] = ['open', 'other'].map((topic) =>
    new Pipe(server, topic, 'id=s', headers).write('Hi'),
  );
  const ofService = new Pipe(server, 'open', 'id=t').write('Hi');
  await Promise.all([
    holds(server, 'open', 'Hi'),
    holds(server, 'other', 'Hi'),
    holds(server, 'open', 'Hi', 't'),
  ]);

  writeFileSync(rulesFile, rules(['other']));
  assert.equal((await admin(server, 'rules/reload')).status, 200);
  const endings = await Promise.all([closed, kept, ofService].map((pipe) => pipe.end(' again')));
  assert.deepEqual(
    endings.map(({ code, status }) => code ?? status),
    ['forbidden', 'completed', 'completed'],
  );
  assert.deepEqual(await Promise.all(bodies.map((send) => send())), Array(4).fill('forbidden'));
  await noticedNothing();
});
