import assert from 'node:assert/strict';
import { PassThrough } from 'node:stream';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { statusAfter } from '../../core/streams/events.ts';
import { StreamDecoder } from '../../formats/decoder.ts';
import { pump } from '../../transports/streams/pump.ts';
import { chunk, ENDING, tokens } from '../pipe/support/provider.ts';
import { sse } from './support/bodies.ts';
import { anthropicTurn } from './support/turns.ts';

const UNMETERED = { turn() {}, touch() {}, received() {}, decodesWith() {} };

/** A pump that has relayed "one" and has no room for "two". A real shard cannot be held full for as long as a test likes. */
async function stalledPump() {
  const [source, written] = [new PassThrough(), [] as string[]];
  const [room, outcome] = [Promise.withResolvers<undefined>(), Promise.withResolvers()];
  const write = (event: any) => {
    written.push(event.content ?? event.code ?? event.type);
    if (statusAfter(event.type) !== 'streaming') outcome.resolve({});
  };
  const producer: any = {
    outcome: outcome.promise,
    room: () => room.promise,
    ...UNMETERED,
    write,
  };
  const pumped = pump(source, new StreamDecoder(), producer, { code: 'broke', message: 'It broke' });
  source.write('one');
  await setImmediate();
  await setImmediate(source.write('two'));
  assert.deepEqual(written, ['one']);
  return { source, written, room, pumped };
}

test('the source waits while the shard has no room', async () => {
  const { source, written, room, pumped } = await stalledPump();
  source.end();
  room.resolve(undefined);
  await pumped;
  assert.deepEqual(written, ['one', 'two', 'message.complete']);
});

test('what a waiting source had received is relayed when it breaks', async () => {
  const { source, written, pumped } = await stalledPump();
  source.destroy(new Error('Reset'));
  await pumped;
  assert.deepEqual(written, ['one', 'two', 'broke']);
});

test('a body that may have several model calls is ended soon only after [DONE], and never in a tool', () => {
  const waitAfter = (body: string) => {
    const decoder = new StreamDecoder({ status: 200, idleTimeoutMs: 120_000 });
    decoder.push(Buffer.from(body));
    return decoder.openEndingMs;
  };
  const call = chunk({ tool_calls: [{ index: 0, id: 'c', function: { name: 'f', arguments: '{}' } }] });
  const bodies = [
    tokens(['a']) + ENDING,
    call + ENDING,
    sse(...anthropicTurn(1)),
    sse(...anthropicTurn(0)),
    tokens(['a']),
  ];
  assert.deepEqual(bodies.map(waitAfter), [5000, 110_000, 110_000, undefined, undefined]);
});

test('a body that stays open after its ending completes, once no other model call can be expected', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] });
  for (const [turn, status, waitMs] of [
    [1, undefined, 1000],
    [0, undefined, 60_000],
    [1, 200, Infinity],
  ] as const) {
    const [source, types] = [new PassThrough(), [] as string[]];
    const write = ({ type }) => types.push(type);
    const producer: any = { outcome: new Promise(() => {}), room() {}, ...UNMETERED, write };
    void pump(source, new StreamDecoder({ status }), producer);
    await setImmediate(source.write(sse(...anthropicTurn(turn))));
    t.mock.timers.tick(Math.min(waitMs - 1, 100_000));
    assert.ok(!types.includes('message.complete'));
    t.mock.timers.tick(1);
    assert.equal(types.includes('message.complete'), waitMs < Infinity);
  }
});
