import assert from 'node:assert/strict';
import { isUtf8 } from 'node:buffer';
import { test } from 'node:test';
import { arrayItems, checkedJson, FieldReader } from '../../core/json/field-reader.ts';
import { forSeeds } from '../support/random.ts';
import { mutate } from './mutate.ts';

const SAMPLES = [
  '{"type":"publish","topic":"a.b","data":{"text":"é€😀\\n\\u00e9\\"","n":[-0.5e+10,1,true,false,null]}}',
  '{\r\n  "data": [ {"a": "b \\\\"}, [], {}, " x " ],\r\n  "t\\u0079pe": "x\\ty", "data": [1 ,\n 2]\r\n}',
  '[[[0]],"",12.0E-3]',
].map((text) => Buffer.from(text));

function reference(bytes: Buffer): { value: any } | undefined {
  try {
    return isUtf8(bytes) ? { value: JSON.parse(bytes.toString()) } : undefined;
  } catch {
    return undefined;
  }
}

test('the JSON scanner accepts what JSON.parse accepts, and finds the same members', () => {
  const reader = new FieldReader('type', 'data');
  const { type, data } = reader.fields;
  return forSeeds(20, (random) => {
    for (let run = 0; run < 1000; run++) {
      const bytes = mutate(random, random.pick(SAMPLES));
      // What lies around the text in its buffer must make no difference.
      const read = () =>
        reader.read(Buffer.concat([Buffer.from('{"'), bytes, Buffer.from('1"}]}')]), 64, 2, bytes.length + 2);
      const expected = reference(bytes);
      if (expected === undefined) {
        assert.throws(read, { code: 'invalid_json' }, String(bytes));
        assert.throws(() => checkedJson(bytes, 64), { code: 'invalid_json' });
        continue;
      }
      const { value } = expected;
      assert.deepEqual(JSON.parse(String(checkedJson(bytes, 64))), value);
      assert.equal(read(), value?.constructor === Object);
      assert.equal(type.text(), typeof value?.type === 'string' ? value.type : undefined);
      assert.deepEqual(data.present ? JSON.parse(String(data.raw())) : undefined, value?.data);
      assert.ok(!data.present || !/[\r\n]/.test(String(data.raw())));
      if (Array.isArray(value?.data))
        assert.deepEqual(
          arrayItems(data, 99)!.map((item) => JSON.parse(String(item))),
          value.data,
        );
    }
  });
});
