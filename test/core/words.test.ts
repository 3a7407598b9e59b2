import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { Literal } from '../../core/bytes/literal.ts';
import { copyWords, newView } from '../../core/bytes/words.ts';

test('a copy by words writes its range and nothing else, whatever the bytes', () => {
  const source = Buffer.from(Array.from({ length: 600 }, (_, index) => (index % 7 ? 0xff : index)));
  for (let length = 0; length < 500; length++) {
    const [target, expected] = [Buffer.alloc(520, 1).subarray(2), Buffer.alloc(518, 1)];
    copyWords(newView(source.subarray(1)), 3, 3 + length, newView(target), 5);
    source.copy(expected, 5, 4, 4 + length);
    assert.deepEqual(target, expected);
  }
});

test('a literal writes its own bytes, and matches them alone', () => {
  const texts = fc.string({ unit: fc.constantFrom(...'a"{\x7f é€😀\u{10ffff}'), maxLength: 20 });
  const property = fc.property(texts, (text) => {
    const literal = Literal.of(text);
    const bytes = Buffer.alloc(literal.length + 2, '_');
    const [view, end] = [newView(bytes), literal.length + 1];
    assert.equal(literal.write(view, 1), end);
    assert.equal(String(bytes), `_${text}_`);
    assert.deepEqual([literal.skip(view, 1, end), literal.skip(view, 1, end - 1)], [end, -1]);
    for (let bit = 8; bit < end * 8; bit++) {
      bytes[bit >> 3] ^= 1 << (bit & 7);
      assert.equal(literal.skip(view, 1, end), -1);
      bytes[bit >> 3] ^= 1 << (bit & 7);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
