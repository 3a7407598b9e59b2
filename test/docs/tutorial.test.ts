import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

const read = (path: string) => readFileSync(join(import.meta.dirname, '../..', path), 'utf8');
/** An excerpt is indented less than its file, and so may be wrapped otherwise. */
const squeezed = (code: string) => code.replace(/\s+/g, '').replace(/,(?=[)\]}])/g, '');

test("the tutorial's code is the example's, which browser/example.test.ts runs on both backends", () => {
  const blocks = [...read('docs/tutorial.md').matchAll(/^```(\w+)\n(.*)\n([^]*?)^```$/gm)];
  const excerpts = blocks.filter(([, language]) => language !== 'sh' && language !== 'text');
  assert.ok(excerpts.length > 10);
  for (const [, , heading, code] of excerpts) {
    const source = squeezed(read(`examples/chat/${heading.split(' ')[1]}`));
    for (const piece of code.split('\n\n'))
      assert.ok(source.includes(squeezed(piece)), `${heading}\n${piece}`);
  }
});
