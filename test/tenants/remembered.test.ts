import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LocalState } from '../../actors/bridge/local-state.ts';
import { nodeRuntime } from '../../actors/runtime.ts';
import { list } from './support.ts';

const [ADA, EVE] = ['ada', 'eve'].map((id) => JSON.stringify({ type: 'user', id }));
const stamp = () => ({ epoch: 'EPOCH000', offset: 1, timestamp: Date.now() });

const kinds = {
  markers: {
    keep: (state, tenant, key) => state.marker(tenant, key, 'msg_1'),
    has: (state, key) => state.marker('', key, undefined) !== undefined,
  },
  'idempotency keys': {
    keep: (state, tenant, key) => state.keepReceipt(tenant, key, stamp()),
    has: (state, key) => state.receipt(key, Date.now()) !== undefined,
  },
  'ended streams': {
    keep: (state, owner, key) => state.keepEnded(key, { status: 'failed', owner, producer: '', shutOut: [] }),
    has: (state, key) => state.endedFence(key) !== undefined,
  },
};

for (const [name, { keep, has }] of Object.entries(kinds)) {
  test(`a user's ${name} have a share in bytes, which 10,000 ordinary ones fit`, () => {
    const state = new LocalState(nodeRuntime, 60_000, undefined);
    const ordinary = list(10_000, (n) => `chat.session.${n}`.padEnd(90));
    const long = list(15_000, (n) => `${n}`.padEnd(500));
    for (const key of ordinary) keep(state, ADA, key);
    for (const key of long) keep(state, EVE, key);
    assert.ok(ordinary.every((key) => has(state, key)));
    const kept = long.filter((key) => has(state, key));
    assert.ok(kept.length < 6000, `${kept.length} are kept`);
    assert.equal(kept.at(-1), long.at(-1));
  });
}
