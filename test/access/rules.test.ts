import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { DEFAULT_RULES, parseRules } from '../../core/access/rules.ts';
import { topicSegment } from '../../core/topic.ts';
import { Policy } from '../../auth/policy.ts';
import { loadRulesFile } from '../../auth/rules-file.ts';
import { samples } from '../support/needs.ts';
import { identity, silent, temporaryFile } from './fixtures.ts';

const policyOf = (rules) => new Policy({ rules, authzTimeoutMs: 1000, authzCacheMs: 0, log: silent });
const defaults = policyOf(structuredClone(DEFAULT_RULES));
const ada = identity({
  sub: 'ada',
  org_id: 'acme',
  sessions: ['own'],
  shared_sessions: ['shared'],
  agents: ['bot'],
});

/** Strictly `true`: a decision that needs no webhook is never a promise. */
const rights = (policy, who, topic) =>
  ['subscribe', 'publish', 'cancel'].filter((action) => policy.allows(who, action, topic) === true).join(' ');

test('the default rules give a user their own topics, and the owner of a session its stop button', () => {
  for (const topic of [
    'org.acme.a.b',
    'chat.session.shared',
    'agent.bot.events',
    'user.ada.alerts',
    'system.news',
  ])
    assert.equal(rights(defaults, ada, topic), 'subscribe', topic);
  assert.equal(rights(defaults, ada, 'chat.session.own'), 'subscribe cancel');
  for (const topic of [
    'org.other.a',
    'org.acme',
    'chat.session.x',
    'chat.session.own.x',
    'agent.x.y',
    'user.bob.a',
    'x',
  ])
    assert.equal(rights(defaults, ada, topic), '', topic);
  assert.equal(rights(defaults, identity({ sub: 'bob' }), 'org.undefined.news'), '');
});

test('system topics have no presence unless their rule asks for it', () => {
  assert.deepEqual(
    ['system.news', 'org.acme.x', 'other'].map((topic) => defaults.hasPresence(topic)),
    [false, true, true],
  );
  const policy = policyOf(
    parseRules([
      { pattern: 'system.**', require: true, presence: true },
      { pattern: 'feed', require: true, presence: false },
    ]),
  );
  assert.deepEqual([policy.hasPresence('system.news'), policy.hasPresence('feed')], [true, false]);
});

test('any id reaches its own topics and nobody else’s', () => {
  const odd = fc.constantFrom(
    'auth0|123',
    'a.b+c@example.com',
    'admin/app',
    '*',
    '**',
    '--Kg',
    'a',
    'a.b',
    '--YQ',
  );
  const id = fc.oneof(odd, fc.string({ unit: 'binary', minLength: 1 }));
  const property = fc.property(id, id, (mine, theirs) => {
    const user = identity({ sub: mine, org_id: mine, sessions: [mine], agents: [mine] });
    for (const form of ['user.%.alerts', 'org.%.news', 'chat.session.%', 'agent.%.events']) {
      assert.equal(defaults.allows(user, 'subscribe', form.replace('%', topicSegment(mine))), true);
      assert.equal(
        defaults.allows(user, 'subscribe', form.replace('%', topicSegment(theirs))),
        mine === theirs,
      );
    }
  });
  fc.assert(property, { seed: 56, numRuns: 500 });
  assert.equal(rights(defaults, identity({ sub: 'a' }), 'user.--YQ.alerts'), '', 'an id has one spelling');
});

test('direct grants bound a service and extend a user', () => {
  const pubsub = { subscribe: ['news.*'], publish: ['jobs.**.done', 'inbox'] };
  const bounded = identity({ sub: 'worker', scope: 'pubsub:service', pubsub });
  const user = identity({ sub: 'ada', pubsub });
  for (const who of [bounded, user]) {
    assert.equal(rights(defaults, who, 'news.today'), 'subscribe');
    assert.equal(rights(defaults, who, 'jobs.a.b.done'), 'publish cancel');
    assert.equal(rights(defaults, who, 'inbox'), 'publish cancel');
    assert.equal(rights(defaults, who, 'inbox.x'), '');
  }
  assert.equal(rights(defaults, user, 'system.news'), 'subscribe');
  assert.equal(rights(defaults, bounded, 'system.news'), '');
  assert.equal(
    rights(defaults, identity({ sub: 's', scope: 'pubsub:service' }), 'x'),
    'subscribe publish cancel',
  );
  assert.equal(rights(defaults, identity({ sub: 's', scope: 'pubsub:service', pubsub: {} }), 'x'), '');
});

test('the first rule that matches decides, and publish and cancel only narrow its readers', () => {
  const policy = policyOf(
    parseRules([
      { pattern: 'room.closed', require: false, publish: true },
      { pattern: 'room.*', require: { org_membership: 'acme' }, publish: true, cancel: { user_id: 'ada' } },
      { pattern: '**.for.<user>', require: { org_membership: 'acme', user_id: '<user>' }, cancel: true },
      {
        pattern: 'chat.<id>',
        require: { session_owner: '<id>' },
        publish: { user_id: 'bob' },
        cancel: false,
      },
    ]),
  );
  assert.equal(rights(policy, ada, 'room.closed'), '');
  assert.equal(rights(policy, ada, 'room.a'), 'subscribe publish cancel');
  assert.equal(rights(policy, identity({ sub: 'bob', org_id: 'acme' }), 'room.a'), 'subscribe publish');
  assert.equal(rights(policy, identity({ sub: 'ada' }), 'room.a'), '');
  assert.equal(rights(policy, ada, 'a.b.for.ada'), 'subscribe cancel');
  assert.equal(rights(policy, ada, 'ada.for.bob'), '');
  assert.equal(rights(policy, identity({ sub: 'ada' }), 'a.for.ada'), '');
  assert.equal(rights(policy, ada, 'chat.own'), 'subscribe');
  policy.setRules([]);
  assert.equal(rights(policy, ada, 'room.a'), '');
});

test('users start runs in their own sessions and topics, and elsewhere only where a rule says', () => {
  const runs = (policy, who, topics) => topics.filter((topic) => policy.allows(who, 'run', topic));
  const usual = [
    'chat.session.own',
    'user.ada.a',
    'chat.session.shared',
    'org.acme.a',
    'agent.bot.a',
    'system.a',
  ];
  assert.deepEqual(runs(defaults, ada, usual), ['chat.session.own', 'user.ada.a']);
  const pubsub = { publish: ['a'] };
  assert.deepEqual(runs(defaults, identity({ sub: 'u', pubsub }), ['a']), []);
  assert.deepEqual(runs(defaults, identity({ sub: 's', scope: 'pubsub:service', pubsub }), ['a', 'b']), [
    'a',
  ]);
  const policy = policyOf(
    parseRules([
      { pattern: 'room.<id>', require: { room_member: '<id>' }, run: true },
      { pattern: 'raw.<id>', require: false, run: { space_member: '<id>' } },
    ]),
  );
  const member = identity({ sub: 'ada', rooms: ['a'], spaces: ['b'] });
  assert.deepEqual(runs(policy, member, ['room.a', 'room.b', 'raw.a', 'raw.b']), ['room.a', 'raw.b']);
  assert.equal(rights(policy, member, 'raw.b'), '');
});

test('a faulty rule is refused with its number and key', () => {
  const faults = [
    [{ pattern: 'a', require: true, publsh: true }, /rule 2 \("a"\): unknown key "publsh"/],
    [{ pattern: 'a' }, /rule 2 \("a"\): require: expected/],
    [{ pattern: 'a', require: {} }, /require: expected/],
    [{ pattern: 'a', require: { all: [] } }, /require: all: expected a list/],
    [{ pattern: 'a', require: { any: [{ user: 'x' }] } }, /require: any: unknown key "user"/],
    [{ pattern: 'a', require: { authenticated: false } }, /no anonymous access/],
    [{ pattern: 'a.<id>', require: { user_id: '<ID>' } }, /user_id: "<ID>" is not a capture/],
    [{ pattern: 'a', require: true, publish: 'no' }, /publish: expected true, false/],
    [{ pattern: 'a', require: true, presence: 'no' }, /presence: expected true or false/],
    [{ pattern: 'a-<id>', require: true }, /pattern: .*whole segment/],
    [{ pattern: '<id>.<id>', require: true }, /captured twice/],
    [{ pattern: '**.<id>.**', require: true }, /ambiguous/],
    [{ pattern: 'a..b', require: true }, /empty segment/],
    ['a', /rule 2: expected/],
  ];
  for (const [rule, message] of faults)
    assert.throws(() => parseRules({ rules: [{ pattern: 'ok', require: true }, rule] }), { message });
  assert.throws(() => parseRules({ rule: [] }), /unknown key "rule"/);
  assert.throws(() => parseRules(null), /expected "rules:"/);
});

const specs = samples('specs');
test('the YAML of HIP-56, pasted as a rules file, is the default rules', specs, (t) => {
  const [yaml] = /# Access control rules[^`]+/.exec(readFileSync(`${specs.path}/hip-56.md`, 'utf8'));
  assert.deepEqual(loadRulesFile(temporaryFile(t, yaml)), DEFAULT_RULES);
});

const YAML =
  'rules:\n  # Règles\n  - pattern: "room.<id>"\n    require:\n      org_membership: 007\n    publish: true\n';

test('a rules file reads the same however it was saved', (t) => {
  const rules = [{ pattern: 'room.<id>', require: { org_membership: '007' }, publish: true }];
  const windows = `\uFEFF${YAML.replaceAll('\n', '\r\n')}`;
  for (const content of [
    YAML,
    windows,
    Buffer.from(windows, 'utf16le'),
    Buffer.from(YAML, 'utf16le').swap16(),
    Buffer.from(YAML, 'latin1'),
    YAML.replaceAll('\n', '\r'),
    YAML.replaceAll('  ', '\u00A0\u00A0'),
    JSON.stringify({ rules }, null, '\t'),
  ])
    assert.deepEqual(loadRulesFile(temporaryFile(t, content)), parseRules(rules));
});

test('a broken rules file is refused with its name and line', (t) => {
  const load = (content) => () => loadRulesFile(temporaryFile(t, content));
  assert.throws(load(YAML.replace('    publish', '\tpublish')), /rules\.yaml: .*line 6/);
  assert.throws(load(`${YAML}    publish: false\n`), /unique at line 7/);
  assert.throws(load(Buffer.from(YAML.replace('007', 'café'), 'latin1')), /line 5 is not UTF-8/);
  assert.throws(() => loadRulesFile('absent.yaml'), /absent\.yaml: .*no such file/);
});
