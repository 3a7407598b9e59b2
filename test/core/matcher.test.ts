import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { PatternIndex } from '../../core/pattern-index.ts';
import { checkPattern, matchesPattern, matchesSegments, segmentId, topicSegment } from '../../core/topic.ts';

const name = (...segments: string[]) =>
  fc.array(fc.constantFrom(...segments), { minLength: 1, maxLength: 9 }).map((parts) => parts.join('.'));
const topics = name('a', 'b', 'ab');
const patterns = name('a', 'b', 'ab', '*', '**');

function naive(pattern: string, topic: string): boolean {
  const source = pattern.split('.').map((part) => (part === '**' ? '.+' : part === '*' ? '[^.]+' : part));
  return new RegExp(`^${source.join('\\.')}$`).test(topic);
}

test('one pattern matches as a naive matcher does', () => {
  fc.assert(
    fc.property(
      patterns,
      topics,
      (pattern, topic) => matchesPattern(pattern, topic) === naive(pattern, topic),
    ),
    { seed: 1, numRuns: 20_000 },
  );
});

test('the index finds what the naive matcher finds, through adds and deletes', () => {
  const property = fc.property(
    fc.uniqueArray(patterns, { maxLength: 30, size: 'max' }),
    fc.nat(30),
    topics,
    (all, deleted, topic) => {
      const index = new PatternIndex<string>();
      for (const pattern of all) index.add(pattern, pattern);
      for (const pattern of all.slice(0, deleted)) index.delete(pattern, pattern);
      const kept = all.slice(deleted);
      assert.deepEqual(
        [...index.match(topic)].sort(),
        kept.filter((pattern) => naive(pattern, topic)).sort(),
      );
      assert.equal(index.isEmpty, kept.length === 0);
    },
  );
  fc.assert(property, { seed: 2, numRuns: 1000 });
});

test('a pattern of many ** does not take exponential time', () => {
  const [pattern, topic] = [`${'**.'.repeat(60)}b`, `${'a.'.repeat(120)}a`];
  const index = new PatternIndex<number>();
  index.add(pattern, 1);
  assert.equal(matchesPattern(pattern, topic), false);
  assert.equal(index.match(topic).size, 0);
});

test('matching reads each segment a few times at most, whatever the wildcards', () => {
  let reads = 0;
  const counted = (text: string) =>
    new Proxy(text.split('.'), { get: (list, key) => (reads++, Reflect.get(list, key)) });
  const topic = `${'a.'.repeat(999)}a`;
  for (const pattern of [
    `**.${'a.'.repeat(500)}b.**`,
    `**.${'a.*.'.repeat(250)}b`,
    `${'**.a.'.repeat(250)}**`,
  ]) {
    reads = 0;
    assert.equal(matchesSegments(counted(pattern), counted(topic)), !pattern.includes('b'));
    assert.ok(reads < 5000, `${reads} reads`);
  }
});

test('any id is one plain segment, and no two ids share one', () => {
  const property = fc.property(
    fc.oneof(fc.string({ unit: 'binary', minLength: 1 }), fc.stringMatching(/^-{0,3}[a-z*.]{1,4}$/)),
    (id) => {
      assert.match(topicSegment(id), /^[A-Za-z0-9_-]+$/);
      assert.equal(segmentId(topicSegment(id)), id);
    },
  );
  fc.assert(property, { seed: 3, numRuns: 1000 });
  assert.equal(topicSegment('auth0|123'), '--YXV0aDB8MTIz');
});

test('a bad name is refused with its cause', () => {
  const causes = {
    '': /empty segment/,
    'a..b': /empty segment/,
    'a b': /contains " "/,
    'a\n': /contains "\\n"/,
    'a*': /whole segment/,
    '***': /whole segment/,
    ['a'.repeat(21)]: /longer than 20/,
  };
  for (const [pattern, message] of Object.entries(causes))
    assert.throws(() => checkPattern(pattern, 20), { code: 'invalid_topic', message });
});
