import assert from 'node:assert/strict';
import { isUtf8 } from 'node:buffer';
import { test } from 'node:test';
import { parseCommand, UNBUILT } from '../../core/json/command.ts';
import { arrayItems, checkedJson, FieldReader } from '../../core/json/field-reader.ts';
import { itemsOf, joinMembers, jsonText, namesAny, RawJson } from '../../core/json/members.ts';
import { Names } from '../../core/json/names.ts';
import { valuesAt } from '../../core/json/paths.ts';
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

test('a large command is parsed as JSON.parse does, but for members of too many objects', () => {
  const padding = `"pad":"${'{'.repeat(9000)}"`;
  const many = (count: number, item: string) => `[${Array(count).fill(item)}]`;
  const parse = (members: string): any => parseCommand(Buffer.from(`{${padding},${members}}`));
  const position = '{"epoch":"AAAAAAAA","offset":1,"partial":[1,2]}';
  const resume = `{${Array.from({ length: 15_000 }, (_, n) => `"t${n}":${position}`)}}`;
  for (const members of [`"resume":${resume}`, `"a":${many(4000, '{}')}`, '"__proto__":{"a":1},"a":1,"a":2'])
    assert.deepEqual(parse(members), JSON.parse(`{${padding},${members}}`));
  const { a, b, c, d } = parse(
    `"a":${many(9000, '[]')},"b":${many(4000, '{}')},"c":${many(4000, '{}')},"d":1`,
  );
  assert.deepEqual([a, b.length, c, d], [UNBUILT, 4000, UNBUILT, 1]);
  assert.throws(() => parse(`${Array(3000).fill('"a":1')}`), { code: 'message_too_large' });
  assert.throws(() => parseCommand(Buffer.from(many(9000, '{}'))), { code: 'message_too_large' });

  return forSeeds(5, (random) => {
    for (let run = 0; run < 200; run++) {
      const bytes = Buffer.concat([Buffer.alloc(9000, ' '), mutate(random, random.pick(SAMPLES))]);
      const expected = reference(bytes);
      if (expected) assert.deepEqual(parseCommand(bytes), expected.value);
      else if (isUtf8(bytes)) assert.throws(() => parseCommand(bytes));
    }
  });
});

test('what is read and rewrapped on the bytes is what JSON.parse finds, and no object is built', () =>
  forSeeds(3, (random) => {
    const names = ['a', 'b', 'a.b', '0', '1', 'length', 'é', ''];
    const some = (make: () => string) =>
      Array.from({ length: random.below(4) }, make).join(random.pick([',', ' , ']));
    const key = () => JSON.stringify(random.pick(names)).replace('a', random.pick(['a', '\\u0061']));
    const object = (depth: number): string => `{ ${some(() => `${key()} : ${value(depth - 1)}`)}}`;
    const array = (depth: number): string => `[${some(() => value(depth - 1))} ]`;
    const value = (depth: number): string =>
      depth > 0 && random.chance(0.7)
        ? random.pick([object, array])(depth)
        : random.pick(['1', 'null', '"x"', '"\\n"']);
    const member = (holder: any, name: string) =>
      typeof holder === 'object' && holder !== null && Object.hasOwn(holder, name) ? holder[name] : undefined;
    for (let run = 0; run < 300; run++) {
      const [json, items] = [random.pick([object, value])(4), array(2)];
      const parsed = JSON.parse(json);
      const path = () => Array.from({ length: 1 + random.below(3) }, () => random.pick(names)).join('.');
      const paths = Array.from({ length: random.pick([2, 16]) }, path);
      const values = valuesAt(Buffer.from(json), paths);
      for (const each of paths) {
        const found = values.get(each);
        const whole = member(parsed, each);
        const expected = whole === undefined ? each.split('.').reduce(member, parsed) : whole;
        assert.equal(found instanceof RawJson, expected instanceof Object, `${each} in ${json}`);
        assert.deepEqual(found instanceof RawJson ? found.toJSON() : found, expected, `${each} in ${json}`);
      }
      const [raw, list] = [new RawJson(Buffer.from(json)), new RawJson(Buffer.from(items))];
      assert.deepEqual(JSON.parse(jsonText({ in: { raw }, no: undefined })), { in: { raw: parsed } });
      if (raw.isObject) assert.deepEqual(JSON.parse(joinMembers({ a: 7 }, raw)), { ...parsed, a: 7 });
      assert.deepEqual(
        [...itemsOf(list)].map((item) => item.toJSON()),
        JSON.parse(items),
      );
      for (const name of ['x', '\n'])
        assert.equal(namesAny(list, new Names([name])), JSON.parse(items).includes(name));
    }
  }));

test('a string is valid where its bytes are UTF-8', () => {
  const edges = [0x41, 0x7f, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xbf, 0xc0, 0xc2];
  const tails = [[], [0x80], [0xc0], [0xbf, 0xbf], [0x80, 0x41], [0x80, 0x80, 0x80]];
  for (let lead = 0x80; lead <= 0xff; lead++)
    for (const second of edges)
      for (const tail of tails) {
        const bytes = Buffer.from([0x22, lead, second, ...tail, 0x22]);
        if (isUtf8(bytes)) checkedJson(bytes, 1);
        else assert.throws(() => checkedJson(bytes, 1), /Invalid UTF-8/, bytes.toString('hex'));
      }
});
