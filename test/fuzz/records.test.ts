import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { decodeRecord, encodeRecord } from '../../actors/ring/codec.ts';
import { SentHeads } from '../../actors/ring/heads.ts';
import { allocateRing } from '../../actors/ring/layout.ts';
import { RingReader } from '../../actors/ring/ring-reader.ts';
import { RingWriter } from '../../actors/ring/ring-writer.ts';
import { Cursor } from '../../transports/sse/cursor.ts';
import { forSeeds } from '../support/random.ts';
import { mutate } from './mutate.ts';

const text = fc.string({ unit: 'binary', minLength: 1, maxLength: 200 });
const maybe = <Value>(arbitrary: fc.Arbitrary<Value>) => fc.option(arbitrary, { nil: undefined });
const record = (fields: Record<string, fc.Arbitrary<unknown>>) =>
  fc.record(fields, { noNullPrototype: true });
const stamp = record({ epoch: fc.constant('ABCDEFGH'), offset: fc.maxSafeNat(), timestamp: fc.maxSafeNat() });
const draft = record({
  topic: fc.constant('a.b'),
  type: text,
  data: fc.uint8Array({ maxLength: 900, size: 'max' }).map((bytes) => Buffer.from(bytes)),
  sender: text,
  ttl: fc.integer({ min: -1 }),
  transient: fc.boolean(),
  idempotencyKey: maybe(text),
  stream: maybe(record({ id: text, producer: text, cancelUnwatchedMs: fc.nat() })),
  ends: maybe(fc.array(fc.nat(2 ** 20), { minLength: 1 })),
});
const message = fc.oneof(
  record({ kind: fc.constant('publish'), topic: fc.constant('a.b'), draft, replyTo: fc.integer() }),
  record({ kind: fc.constant('deliver'), draft, stamp }),
  record({ kind: fc.constant('receipt'), replyTo: fc.nat(), stamp }),
  record({ kind: fc.constant('unwatch'), pattern: text }),
);

/** A delta of one of a few streams, or with one field of its head changed. */
const delta = fc
  .tuple(
    draft,
    fc.constantFrom('a', 'b', 'c'),
    fc.oneof(
      { weight: 4, arbitrary: fc.constant({}) },
      fc.constantFrom<object>(
        ...[{ type: 'reasoning' }, { sender: 'other' }, { ttl: 5 }, { epoch: 'HGFEDCBA' }, { epoch: '' }],
        ...[{ id: 'other' }, { producer: 'other' }, { cancelUnwatchedMs: 5 }],
      ),
    ),
  )
  .map(([rest, topic, change]) => {
    const usual = {
      type: 'token',
      sender: 's',
      ttl: -1,
      epoch: 'ABCDEFGH',
      id: 'i',
      producer: 'p',
      cancelUnwatchedMs: 0,
    };
    const { type, sender, ttl, epoch, ...stream } = { ...usual, ...change };
    const draft = { ...rest, topic, type, sender, ttl, stream };
    return epoch === ''
      ? { kind: 'publish', topic, draft, replyTo: -1 }
      : { kind: 'deliver', draft, stamp: { epoch, offset: 1, timestamp: 2 } };
  });

for (const [what, each] of Object.entries({
  'any actor message': message,
  "each of streams' deltas": delta,
})) {
  test(`${what} comes out of a ring as it went in`, () =>
    forSeeds(1, (_random, seed) => {
      const ring = allocateRing(256);
      const [writer, reader] = [new RingWriter(ring), new RingReader(ring)];
      const [sentHeads, heads] = [new SentHeads(2000), []];
      const property = fc.property(fc.array<unknown>(each), (sent) => {
        const received: unknown[] = [];
        for (const one of sent) encodeRecord(one as never, writer, sentHeads);
        while (writer.flush()) {
          reader.take();
          reader.forEachRecord((bytes, start, end) => received.push(decodeRecord(bytes, start, end, heads)));
        }
        assert.deepEqual(received, sent);
        assert.ok(heads.length <= 11, `${heads.length} heads are kept`);
      });
      fc.assert(property, { seed, numRuns: 300 });
    }));
}

test('any Last-Event-ID gives well-formed positions, and an id that restores to the same', () =>
  forSeeds(5, (random) => {
    const topics = ['b', 'a', 'c.*'];
    for (let run = 0; run < 1000; run++) {
      const cursor = new Cursor(topics);
      const restored = cursor.restore(
        mutate(random, Buffer.from('ABCDEFGH-12.7M2T9RAB-5-2-9.w1800000000000-1800000000500')).toString(
          'latin1',
        ),
      );
      for (const { offset, partial = [] } of restored.resume!.values())
        assert.ok([offset, ...partial, restored.resumeSince].every(Number.isSafeInteger));
      assert.match(cursor.id, /^[\w.-]+$/);
      assert.deepEqual(new Cursor(topics).restore(cursor.id), restored);
    }
  }));
