import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { PartialString } from '../../core/json/partial-string.ts';

const decode = (pieces: string[]) => {
  const partial = new PartialString('text');
  return pieces.map((piece) => partial.push(piece));
};
const escapeAll = (text: string) =>
  `"${text
    .split('')
    .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
    .join('')}"`;

test('text comes out as it arrives, and a cut escape or surrogate pair waits for its rest', () => {
  assert.deepEqual(decode(['{"te', 'xt": "a\\', 'n\\ud83', 'd', '\\ude00b\ud83d', '\ude00"', ',"x":"y"}']), [
    '',
    'a',
    '\n',
    '',
    '😀b',
    '😀',
    '',
  ]);
});

test('only the top-level member counts', () => {
  for (const json of [
    '{"a":{"text":"no"},"b":["text","no"],"c":"\\"text\\":\\"no"}',
    '{"text":{"text":"no"},"d":"no"}',
    '["text","no"]',
    '{"texts":"no"}',
    '{"text":null,"e":"no"}',
  ])
    assert.equal(decode([...json]).join(''), '', json);
});

test('any object, spelled and cut in any way, gives what JSON.parse gives', () => {
  const others = fc.dictionary(
    fc.constantFrom('a', 'tex', 'texts', '"'),
    fc.oneof(fc.jsonValue(), fc.record({ text: fc.string() })),
  );
  const members = (value: object) =>
    Object.entries(value).map(([key, item]) => `"${JSON.stringify(key).slice(1)} : ${JSON.stringify(item)}`);
  const cuts = fc.array(fc.integer({ min: 1, max: 7 }), { minLength: 1 });
  const property = fc.property(
    fc.string({ unit: 'binary' }),
    others,
    others,
    fc.boolean(),
    cuts,
    (text, before, after, escaped, sizes) => {
      const spell = escaped ? escapeAll : JSON.stringify;
      const json = `{ ${[...members(before), `${spell('text')}:\n${spell(text)}`, ...members(after)].join(' , ')}}`;
      const pieces: string[] = [];
      for (let start = 0; start < json.length; start += pieces.at(-1)!.length)
        pieces.push(json.slice(start, start + sizes[pieces.length % sizes.length]));
      const deltas = decode(pieces);
      assert.equal(deltas.join(''), JSON.parse(json).text);
      assert.ok(deltas.every((delta) => delta.isWellFormed()));
    },
  );
  fc.assert(property, { seed: 6, numRuns: 1000 });
});
