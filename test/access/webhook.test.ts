import assert from 'node:assert/strict';
import { test } from 'node:test';
import { DEFAULT_RULES } from '../../core/access/rules.ts';
import { Policy } from '../../auth/policy.ts';
import { identity, silent, startAuthority } from './fixtures.ts';

const ada = identity({ sub: 'ada', org_id: 'acme', shared_sessions: ['claimed'] });
const policyOf = (authzUrl, options = {}) =>
  new Policy({
    rules: DEFAULT_RULES,
    authzUrl,
    authzTimeoutMs: 20_000,
    authzCacheMs: 60_000,
    log: silent,
    ...options,
  });
const read = async (policy, topic, who = ada) => policy.allows(who, 'subscribe', topic);

test('the webhook is asked only what the token leaves open', async (t) => {
  const hook = await startAuthority(t, ({ relation }) => ({ allow: relation === 'session_shared' }));
  const policy = policyOf(hook.url);
  assert.equal(policy.allows(ada, 'subscribe', 'chat.session.claimed'), true);
  assert.equal(policy.allows(ada, 'subscribe', 'user.bob.alerts'), false);
  assert.equal(policy.allows(ada, 'publish', 'chat.session.a'), false);
  assert.equal(await read(policy, 'chat.session.--YXxi'), true);
  const asked = {
    user_id: 'ada',
    org_id: 'acme',
    id: 'a|b',
    action: 'subscribe',
    topic: 'chat.session.--YXxi',
  };
  assert.deepEqual(hook.calls, [
    { ...asked, relation: 'session_owner' },
    { ...asked, relation: 'session_shared' },
  ]);
  assert.equal(await policy.allows(ada, 'cancel', 'chat.session.--YXxi'), false);
});

test('equal questions share one call, and its answer serves that user alone', async (t) => {
  const hook = await startAuthority(t, ({ user_id }) => ({ allowed: user_id === 'ada' }));
  const policy = policyOf(hook.url);
  const answers = await Promise.all(Array.from({ length: 50 }, () => read(policy, 'agent.a.events')));
  assert.deepEqual([...new Set(answers)], [true]);
  assert.equal(policy.allows(ada, 'subscribe', 'agent.a.events'), true);
  assert.equal(hook.calls.length, 1);
  assert.equal(await read(policy, 'agent.a.events', identity({ sub: 'bob', org_id: 'acme' })), false);
});

test('with the cache off, each decision asks anew', async (t) => {
  const hook = await startAuthority(t, ({ relation }) => relation === 'session_shared');
  const policy = policyOf(hook.url, { authzCacheMs: 0 });
  assert.equal(await read(policy, 'chat.session.a'), true);
  hook.answer = () => false;
  assert.equal(await read(policy, 'chat.session.a'), false);
});

test('403 and 404 deny; any other fault is a retryable refusal that is not remembered', async (t) => {
  const hook = await startAuthority(t, () => true);
  const policy = policyOf(hook.url);
  const reply = (status, body) => (_body, response) =>
    void response.writeHead(status, { location: '/' }).end(body);
  for (const status of [403, 404]) {
    hook.answer = reply(status, '{"allow":true}');
    assert.equal(await read(policy, `agent.${status}.events`), false);
  }
  for (const [answer, message] of [
    [reply(500, '{"allow":true}'), /status 500/],
    [reply(307, ''), /status 307/],
    [reply(200, '<html>'), /not JSON/],
    [reply(200, '{"allow":"false"}'), /expected \{"allow"/],
    [reply(200, ' '.repeat(2 ** 21)), /over \d+ bytes/],
    [(_body, response) => void response.destroy(), /could not be reached/],
  ]) {
    hook.answer = answer;
    await assert.rejects(read(policy, 'agent.a.events'), {
      code: 'unavailable',
      retryAfterMs: 1000,
      message,
    });
  }
  hook.answer = reply(200, '\uFEFF{"allow":true}');
  assert.equal(await read(policy, 'agent.a.events'), true);
});

test('a stalled webhook gets a bounded number of calls, and every question meets its deadline', async (t) => {
  const hook = await startAuthority(t, () => undefined);
  const policy = policyOf(hook.url, { authzTimeoutMs: 300 });
  const outcomes = await Promise.allSettled(
    Array.from({ length: 2100 }, (_, n) => read(policy, `agent.${n}.events`, identity({ sub: `u${n % 5}` }))),
  );
  const count = (pattern) => outcomes.filter(({ reason }) => pattern.test(reason?.message)).length;
  assert.deepEqual([count(/in time/), count(/too many/)], [2048, 52]);
  hook.answer = () => true;
  assert.equal(await read(policyOf(hook.url), 'agent.0.events'), true);
});

test('no more than 32 calls are open at once', async (t) => {
  let open = 0;
  let most = 0;
  const full = Promise.withResolvers();
  const hook = await startAuthority(t, async () => {
    most = Math.max(most, ++open);
    if (open === 32) setTimeout(full.resolve, 50);
    await full.promise;
    open--;
    return true;
  });
  const policy = policyOf(hook.url);
  await Promise.all(Array.from({ length: 80 }, (_, n) => read(policy, `agent.${n}.events`)));
  assert.equal(most, 32);
});

test('the webhook can tell that the call is Ringcast’s', async (t) => {
  const seen = [];
  const hook = await startAuthority(
    t,
    (_body, _response, request) => seen.push(request.headers.authorization) > 0,
  );
  await read(policyOf(hook.url, { authzSecret: 'shh' }), 'agent.a.events');
  await read(policyOf(hook.url.replace('//', '//me:p%40ss@')), 'agent.a.events');
  assert.deepEqual(seen, ['Bearer shh', `Basic ${btoa('me:p@ss')}`]);
});

test('rules that change during a call decide the outcome', async (t) => {
  const policy = policyOf((await startAuthority(t, () => true)).url);
  const answer = read(policy, 'agent.a.events');
  policy.setRules([]);
  assert.equal(await answer, false);
});
