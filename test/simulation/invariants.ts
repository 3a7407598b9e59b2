import assert from 'node:assert/strict';
import { matchesPattern } from '../../core/topic.ts';

/** What the checks need of a reader, so that a test can also hand them a doctored one. */
export interface Record {
  name: string;
  topics: string[];
  seen: any[];
  origin?: { at: number; positions: { [topic: string]: { epoch: string; offset: number } } };
}

const messagesOf = (reader: Record) => reader.seen.filter(({ kind }) => kind === 'message');
const placeOf = ({ topic, epoch, offset }: any) => `${topic} ${epoch} ${offset}`;
const wasTold = (reader: Record, { topic, timestamp }: any) =>
  reader.seen.some((gap) => gap.kind === 'gap' && gap.at >= timestamp && matchesPattern(gap.topic, topic));

/** No repeat and no going back; one message to a position; each publisher's order kept. */
export function checkOrder(readers: Record[]): void {
  const notes = new Map<string, string>();
  for (const reader of readers) {
    const last = new Map<string, number>();
    const advance = (key: string, value: number) => {
      assert.ok(value > (last.get(key) ?? -1), `${reader.name} got ${key} ${value} out of order`);
      last.set(key, value);
    };
    for (const message of messagesOf(reader)) {
      advance(`${message.topic} ${message.epoch}`, message.offset);
      if (message.type !== 'note') continue;
      advance(`${message.topic} ${message.data.by}`, message.data.n);
      const note = `${message.data.by} ${message.data.n}`;
      assert.equal(notes.get(placeOf(message)) ?? note, note, `readers disagree on ${placeOf(message)}`);
      notes.set(placeOf(message), note);
    }
  }
}

/** A message that was acknowledged, or that anyone received, reaches each reader; or a later gap does. */
export function checkNoSilentLoss(readers: Record[], acknowledged: any[]): void {
  const known = [...acknowledged, ...readers.flatMap(messagesOf).filter(({ type }) => type === 'note')];
  for (const reader of readers) {
    const received = new Set(messagesOf(reader).map(placeOf));
    for (const message of known) {
      const owed =
        message.timestamp > reader.origin!.at &&
        reader.topics.some((name) => matchesPattern(name, message.topic));
      assert.ok(
        !owed || received.has(placeOf(message)) || wasTold(reader, message),
        `${reader.name} silently lost ${placeOf(message)}`,
      );
    }
  }
}

/** A stream's text is exact and it ends, unless its reader was told of a gap. Returns how many were whole. */
export function checkStreams(readers: Record[], sent: Map<string, string>): number {
  let whole = 0;
  for (const reader of readers) {
    for (const [id, messages] of Map.groupBy(
      messagesOf(reader).filter(({ data }) => data.stream_id),
      ({ data }) => data.stream_id,
    )) {
      if (wasTold(reader, messages[0])) continue;
      const text = messages.flatMap(({ type, data }) => (type === 'token' ? data.content : [])).join('');
      const { type, data } = messages.at(-1);
      assert.match(type, /^(message.complete|stream.error)$/, `${reader.name} waits for ever on ${id}`);
      assert.ok((sent.get(id) ?? '').startsWith(text), `${reader.name} has wrong text for ${id}`);
      if (type !== 'message.complete') continue;
      assert.deepEqual([text, data.content], [sent.get(id) ?? '', sent.get(id) ?? '']);
      whole++;
    }
  }
  return whole;
}
