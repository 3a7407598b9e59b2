import assert from 'node:assert/strict';
import { test } from 'node:test';
import { History } from '../../core/history/history.ts';
import { replay } from '../../core/history/replay.ts';
import { type Draft, draftOf, jsonBytes, NO_TTL } from '../../core/message.ts';
import { Changes } from '../../storage/changes.ts';
import { type LoadedRow, readRows } from '../../storage/rows.ts';
import { SavedTopic } from '../../storage/saved-topic.ts';
import { forSeeds, type Random } from '../support/random.ts';

const RETENTION = { historyMaxMessages: 30, historyMaxAgeMs: 20_000 };
const SENDER = '{"type":"service","id":"bäckend"}';
const TYPES = [
  'token',
  'token',
  'token',
  'token',
  'reasoning',
  'tool.input',
  'part.add',
  'stream.start',
  'message.complete',
];

/** A topic's history and its rows, with a map in place of SQLite. */
class Kept {
  history!: History;
  readonly rows: Map<number, LoadedRow>;
  readonly saved: SavedTopic;
  readonly #changes: Changes;

  constructor(nextId: SharedArrayBuffer, rows = new Map<number, LoadedRow>()) {
    this.rows = new Map(rows);
    this.#changes = new Changes(nextId);
    this.saved = new SavedTopic({ changes: this.#changes, all: new Set(), changed: new Map() }, 't', this);
    if (rows.size > 0) this.saved.load([...rows.values()], undefined);
    else this.begin('EPOCH000');
  }

  begin(epoch: string): void {
    this.history = new History('t', epoch, RETENTION);
  }

  fenceOf(): undefined {}

  append(draft: Draft, timestamp: number): void {
    this.saved.entered(draft);
    this.history.append(draft, { epoch: this.history.epoch, offset: this.history.offset + 1, timestamp });
  }

  save(now: number, mode: 'new' | 'tidy' | 'last'): void {
    this.history.expire(now);
    this.saved.save(now, mode);
    const { added, removed } = this.#changes.take();
    for (const id of removed) assert.ok(this.rows.delete(id));
    for (const row of readRows(added)) this.rows.set(row.id, row);
  }
}

function viewOf(history: History, now: number): unknown {
  const start = { kind: 'position', position: { epoch: history.epoch, offset: 0 } } as const;
  const { messages, gap } = replay(history, { start, merge: 'never', maxBytes: Infinity }, now);
  return [
    history.offset,
    history.timestamp,
    history.droppedOffset,
    gap,
    messages.map(({ bytes }) => String(bytes)),
  ];
}

function randomDraft(random: Random, history: History): Draft {
  const content = random.pick(['', 'a', 'é😀', '"\n', 'x'.repeat(random.below(5000))]);
  if (random.chance(0.4)) {
    const ends = random.chance(0.2) ? [1, 2, 3] : undefined;
    const data = ends ? Buffer.from('123') : jsonBytes({ content });
    return draftOf('t', 'note', data, SENDER, { ends, ttl: random.pick([NO_TTL, NO_TTL, 0, 2]) });
  }
  const id = `s${random.below(5)}`;
  const type =
    (history.stream(id)?.status ?? 'streaming') === 'streaming' ? random.pick(TYPES) : 'stream.reset';
  const index = random.below(9);
  const data = random.pick([
    { stream_id: id, content, index },
    { index, content, stream_id: id },
    { stream_id: id, content },
  ]);
  return draftOf('t', type, jsonBytes(data), SENDER, { stream: { id, producer: 'p', cancelUnwatchedMs: 0 } });
}

test('a history that is saved and loaded at any moments stays the same as one that never was', () =>
  forSeeds(10, (random) => {
    const nextId = new SharedArrayBuffer(8);
    const witness = new Kept(new SharedArrayBuffer(8));
    let kept = new Kept(nextId);
    for (let [step, now] = [0, 1_700_000_000_000]; step < 500; step++, now += random.below(300)) {
      const draft = randomDraft(random, kept.history);
      for (const each of [kept, witness]) each.append(draft, now);
      if (random.chance(0.7)) continue;
      const mode = random.pick(['new', 'new', 'new', 'tidy', 'last'] as const);
      witness.history.expire(now);
      kept.save(now, mode);
      if (mode === 'new') continue;
      const loaded = new Kept(nextId, kept.rows);
      assert.deepEqual(viewOf(loaded.history, now), viewOf(witness.history, now));
      if (random.chance(0.3)) kept = loaded;
    }
  }));

test('slow messages and a long answer end up in a few rows, and what has expired in none', () => {
  const kept = new Kept(new SharedArrayBuffer(8));
  const stream = { id: 's', producer: 'p', cancelUnwatchedMs: 0 };
  for (let now = 1; now <= 1000; now++) {
    kept.append(draftOf('t', 'note', jsonBytes(`note ${now}`), SENDER), now);
    kept.append(
      draftOf('t', now < 1000 ? 'token' : 'message.complete', jsonBytes({ content: 'a' }), SENDER, {
        stream,
      }),
      now,
    );
    kept.save(now, 'tidy');
  }
  kept.append(draftOf('t', 'note', jsonBytes('brief'), SENDER, { ttl: 1 }), 1000);
  kept.save(1000, 'tidy');
  const text = () => Buffer.concat([...kept.rows.values()].map(({ body }) => body)).toString();
  assert.ok(kept.rows.size <= 7, `${kept.rows.size} rows`);
  assert.deepEqual(
    [/brief/, /note 970/, /note 990/].map((word) => word.test(text())),
    [true, false, true],
  );
  kept.save(2000, 'tidy');
  assert.deepEqual(
    [/brief/, /note 990/].map((word) => word.test(text())),
    [false, true],
  );
  kept.save(30_000, 'tidy');
  assert.equal(kept.rows.size, 1);
});

test("a slow open stream's rows stay in proportion to what it is charged", () => {
  const nextId = new SharedArrayBuffer(8);
  const kept = new Kept(nextId);
  const stream = { id: 's'.repeat(128), producer: 'p', cancelUnwatchedMs: 0 };
  let mostBytes = 0;
  for (let now = 1; now <= 2000; now++) {
    kept.append(draftOf('t', 'token', jsonBytes({ content: 'a' }), SENDER, { stream }), now);
    kept.save(now, now % 8 === 0 ? 'tidy' : 'new');
    const sizeBytes = [...kept.rows.values()].reduce((total, { body }) => total + body.length, 0);
    mostBytes = Math.max(mostBytes, sizeBytes);
  }
  assert.ok(mostBytes < kept.history.sizeBytes * 3, `${mostBytes} bytes for ${kept.history.sizeBytes}`);
  assert.deepEqual(viewOf(new Kept(nextId, kept.rows).history, 2000), viewOf(kept.history, 2000));
});
