import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Bundle } from '../../actors/publishing/bundle.ts';
import { OpenBundles } from '../../actors/publishing/open-bundles.ts';
import { hashName } from '../../core/bytes/intern.ts';
import { draftOf } from '../../core/message.ts';
import { forSeeds } from '../support/random.ts';

/** "Aa" and "BB" have one hash, and so do all 32 of these. */
const COLLIDING = Array.from({ length: 32 }, (_, n) =>
  [0, 1, 2, 3, 4].map((bit) => ((n >> bit) & 1 ? 'Aa' : 'BB')).join(''),
);

test('each topic’s messages leave once and in order, however the names collide', () =>
  forSeeds(20, (random) => {
    assert.equal(new Set(COLLIDING.map(hashName)).size, 1);
    const topics = [...COLLIDING, 'a', 'b', 'c'];
    const [put, sent] = [new Map<string, string>(), new Map<string, string>()];
    const bundles = new OpenBundles((bundle) =>
      sent.set(bundle.topic, (sent.get(bundle.topic) ?? '') + bundle.toDraft().data),
    );
    for (let n = 0; n < 3000; n++) {
      const topic = random.pick(topics);
      const [name, data] = [Buffer.from(topic), Buffer.from(`${n},`.repeat(1 + random.below(20)))];
      const open = bundles.findByBytes(hashName(topic), name, 0, name.length);
      assert.equal(open, bundles.find(topic));
      put.set(topic, (put.get(topic) ?? '') + data);
      if (open) open.add(data, 0, data.length);
      else bundles.add(new Bundle(draftOf(topic, 't', data, ''), 0, -1));
      if (random.chance(0.05)) bundles.send(bundles.find(random.pick(topics)));
      if (random.chance(0.02)) bundles.sendOldest(3);
      assert.equal(bundles.count, topics.filter((each) => bundles.find(each)).length);
    }
    bundles.sendOldest(Infinity);
    assert.deepEqual(sent, put);
  }));
