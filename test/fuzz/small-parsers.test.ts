import assert from 'node:assert/strict';
import { isUtf8 } from 'node:buffer';
import { test } from 'node:test';
import fc from 'fast-check';
import { parseRules } from '../../core/access/rules.ts';
import { RingcastError } from '../../core/errors.ts';
import { FieldReader } from '../../core/json/field-reader.ts';
import { RawJson, rawMembers } from '../../core/json/members.ts';
import { PartialString } from '../../core/json/partial-string.ts';
import { decodeText } from '../../core/text.ts';
import { SETTINGS } from '../../server/settings/index.ts';
import { PublishShape } from '../../transports/ws/publish-shape.ts';
import { forSeeds } from '../support/random.ts';
import { mutate } from './mutate.ts';

/** A refusal that was meant, and not a TypeError or the like from a case that nobody thought of. */
function acceptsOrRefuses(parse: () => unknown, input: unknown): void {
  try {
    parse();
  } catch (error) {
    const isAccident = [TypeError, RangeError, URIError, SyntaxError].some((kind) => error instanceof kind);
    assert.ok(!isAccident, `${JSON.stringify(String(input))}: ${error}`);
  }
}

test('a frame that passes for a known shape says what JSON.parse says', () => {
  const known = Buffer.from(
    '{"type":"publish","topic":"a.b","ttl":9,"data":{"x":["é\\n",1.5]},"message_type":"t"}',
  );
  const reader = new FieldReader('topic', 'data');
  reader.read(known, 64);
  const shape = PublishShape.of(
    { type: 't', ttl: 9 } as never,
    reader.fields.topic,
    reader.fields.data,
    0,
    known.length,
  )!;
  return forSeeds(5, (random) => {
    let accepted = 0;
    for (let run = 0; run < 2000; run++) {
      const frame = mutate(random, known);
      const publish = ({ topic, data }: any) => {
        // Any other topic is refused by the publisher.
        if (!/^[\w.-]+$/.test(topic)) return;
        assert.ok(isUtf8(frame) && !/[\r\n]/.test(String(data)));
        assert.deepEqual(JSON.parse(String(frame)), {
          type: 'publish',
          topic,
          ttl: 9,
          data: JSON.parse(data),
          message_type: 't',
        });
        accepted++;
      };
      const shard = { mailbox: { bundles: { findByBytes() {} } }, limits: { maxJsonDepth: 64 } };
      shape.publish(shard as never, { publish } as never, frame, 0, frame.length);
    }
    assert.ok(accepted > 100);
  });
});

test('a string decoded from partial JSON, and the members of an object, are those of the whole', () =>
  forSeeds(1, (random, seed) => {
    const property = fc.property(
      fc.dictionary(fc.string(), fc.jsonValue()),
      fc.string({ unit: 'binary' }),
      (others, text) => {
        const escape = (unit: string) =>
          random.chance(0.5) ? unit : `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
        const json = JSON.stringify({ nested: { text: 'no' }, ...others, text }, null, random.below(2));
        const members = [...rawMembers(new RawJson(Buffer.from(json)), Object.keys(JSON.parse(json)))].map(
          ([name, value]) => [name, value.toJSON()],
        );
        assert.deepEqual(Object.fromEntries(members), JSON.parse(json));

        const decoder = new PartialString('text');
        const pieces = json
          .replace(/[^\0-\x7f]/g, escape)
          .match(new RegExp(`[^]{1,${1 + random.below(9)}}`, 'g'))!;
        const decoded = pieces.map((piece) => decoder.push(piece));
        assert.equal(decoded.join(''), text);
        assert.ok(decoded.every((piece) => piece.isWellFormed()));
      },
    );
    fc.assert(property, { seed, numRuns: 500 });
  }));

test('damaged text in any encoding is read, or refused with a code', () =>
  forSeeds(3, (random) => {
    const samples = [
      Buffer.from('\ufeff{"é":"😀"}'),
      Buffer.from('\ufeff{"é":"😀"}', 'utf16le'),
      Buffer.from('fffe00007b0000007d000000', 'hex'),
    ];
    for (let run = 0; run < 1000; run++) {
      try {
        assert.ok(
          decodeText(
            mutate(random, random.pick(samples)),
            random.pick([undefined, 'latin1', 'utf-16', 'nonsense']),
          ).isWellFormed(),
        );
      } catch (error) {
        if (!(error instanceof RingcastError)) throw error;
      }
    }
  }));

test('a damaged setting or rules file is read, or refused on purpose', () =>
  forSeeds(2, (random, seed) => {
    const samples = {
      redisUrl: [
        'redis://user:p%40ss@[::1]:6379/2',
        'rediss+sentinel://a:26379,b/master/1',
        'redis+cluster://a,b:7001',
      ],
      apiKeys: [
        'one-key-of-some-length,name:another-key-of-length',
        '[{"key":"a-key-of-some-length","name":"n","admin":true}]',
      ],
      jwtClaims: ['org_id=owner,sessions=https://app.example/sessions'],
      trustedProxies: ['10.0.0.0/8,::1/128,loopback'],
      corsOrigins: ['https://app.example:8443,*'],
      redisIngress: ['event-bus,orders:{id}=org.{id}.orders'],
      historyMaxAge: ['1.5 m'],
      maxMessageBytes: ['256KiB'],
    };
    for (const [key, texts] of Object.entries(samples)) {
      for (let run = 0; run < 300; run++) {
        const text = String(mutate(random, Buffer.from(random.pick(texts))));
        acceptsOrRefuses(() => SETTINGS[key as keyof typeof samples].parse(text), text);
      }
    }
    const key = fc.constantFrom(
      'rules',
      'pattern',
      'require',
      'any',
      'all',
      'publish',
      'cancel',
      'presence',
      'user_id',
      '__proto__',
    );
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        fc.constantFrom(null, true, 1, 'a.<id>.**', '<id>', ''),
        fc.array(tie('value'), { maxLength: 2 }),
        fc.dictionary(key, tie('value'), { maxKeys: 3 }),
      ),
    }));
    const rule = fc.dictionary(key, value).map((fields) => ({ pattern: 'a.<id>', ...fields }));
    fc.assert(
      fc.property(rule, (one) => acceptsOrRefuses(() => parseRules({ rules: [one] }), JSON.stringify(one))),
      { seed, numRuns: 500 },
    );
  }));
