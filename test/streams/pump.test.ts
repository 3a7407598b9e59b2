import assert from 'node:assert/strict';
import { PassThrough } from 'node:stream';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { statusAfter } from '../../core/streams/events.ts';
import { StreamDecoder } from '../../formats/decoder.ts';
import { pump } from '../../transports/streams/pump.ts';

/** A pump that has relayed "one" and has no room for "two". A real shard cannot be held full for as long as a test likes. */
async function stalledPump() {
  const [source, written] = [new PassThrough(), [] as string[]];
  const [room, outcome] = [Promise.withResolvers<undefined>(), Promise.withResolvers()];
  const write = (event: any) => {
    written.push(event.content ?? event.code ?? event.type);
    if (statusAfter(event.type) !== 'streaming') outcome.resolve({});
  };
  const producer: any = { outcome: outcome.promise, room: () => room.promise, touch() {}, write };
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
