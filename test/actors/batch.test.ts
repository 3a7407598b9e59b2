import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Batch } from '../../actors/connection/batch.ts';
import { Backlog } from '../../core/history/backlog.ts';
import { draftOf, jsonBytes } from '../../core/message.ts';

function batchOf(type: string, content: string): Batch {
  const stream = { id: 's', producer: 'p', cancelUnwatchedMs: 0 };
  const draft = draftOf('t', type, jsonBytes({ stream_id: 's', content }), '{"type":"user","id":"u"}', {
    stream,
  });
  return new Batch({ draft, stamp: { epoch: 'ABCDEFGH', offset: 7, timestamp: 1 } });
}

test("one large message of a stream can wait for a reader's turn unread, and comes out the same", () => {
  for (const type of ['token', 'message.complete']) {
    assert.equal(batchOf(type, 'short').parcel, null);
    const [batch, backlog] = [batchOf(type, 'long '.repeat(10_000)), new Backlog()];
    backlog.appendParcel(batch.parcel!);
    Array.from(backlog.unpack());
    assert.deepEqual(
      [...backlog.messages('neighbours')].map(({ bytes }) => String(bytes)),
      [String(batch.messages[0].bytes)],
    );
  }
});
