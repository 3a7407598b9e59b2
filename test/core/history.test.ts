import assert from 'node:assert/strict';
import { test } from 'node:test';
import { encodeMessage, envelopeOf } from '../../core/envelope.ts';
import { Backlog } from '../../core/history/backlog.ts';
import { History } from '../../core/history/history.ts';
import { replay } from '../../core/history/replay.ts';
import { messageId, parseMessageId } from '../../core/message-id.ts';
import { draftOf, jsonBytes, type Message, NO_TTL, type Position } from '../../core/message.ts';
import { forSeeds, type Random } from '../support/random.ts';

const EPOCH = 'ABCDEFGH';

function log(historyMaxMessages: number) {
  const history = new History('t', EPOCH, { historyMaxMessages, historyMaxAgeMs: 60_000 });
  const live: Message[] = [];
  const add = (type: string, data: any, ttl = NO_TTL) => {
    const draft = draftOf('t', type, jsonBytes(data), '{"type":"service","id":"s"}', {
      ttl,
      stream: data.stream_id && { id: data.stream_id, producer: '', cancelUnwatchedMs: 0 },
    });
    live.push(
      encodeMessage(
        draft,
        { epoch: EPOCH, offset: live.length + 1, timestamp: 1000 + live.length },
        data.stream_id,
      ),
    );
    history.append(draft, live.at(-1)!);
  };
  const from = (position: Position, now = 2000) =>
    replay(history, { start: { kind: 'position', position }, merge: 'fully', maxBytes: Infinity }, now);
  return { history, live, add, from };
}

/** What a reader would show: each stream's text by kind, and the plain messages. */
function assemble(messages: Message[]) {
  const shown: Record<string, string> = {};
  for (const { type, data } of messages.map(envelopeOf) as any[]) {
    if (type === 'stream.reset')
      for (const key of Object.keys(shown)) if (key.startsWith(data.stream_id)) shown[key] = '';
    if (data.content)
      shown[`${data.stream_id} ${type}`] = (shown[`${data.stream_id} ${type}`] ?? '') + data.content;
  }
  return Object.fromEntries(Object.entries(shown).filter(([, text]) => text));
}

function grow(random: Random, add: (type: string, data: any) => void, count: number): void {
  for (; count > 0; count--) {
    const stream_id = random.pick(['A', 'B', 'C']);
    const content =
      random.pick(['x', ' y', '\n', '"', '\ud83d', '\ude00', 'é']) +
      random.pick(['', String(random.below(10))]);
    if (random.chance(0.1)) add('note', { content });
    else if (random.chance(0.02)) add('stream.reset', { stream_id });
    else if (random.chance(0.03)) add('token', { stream_id, content, logprob: 1 });
    else add(random.chance(0.9) ? 'token' : 'reasoning', { stream_id, content });
  }
}

test('a reader cut off after any message of any replay ends with the exact text', () =>
  forSeeds(200, (random) => {
    const { live, add, from } = log(1000);
    const seen: Message[] = [];
    const position = () => seen.at(-1) ?? { epoch: EPOCH, offset: 0 };
    for (let round = 0; round < 8; round++) {
      const backlog = new Backlog();
      const caughtUp = position().offset === live.length;
      const before = live.length;
      grow(random, add, random.below(40));
      live.slice(before).forEach((message) => backlog.append(message));
      const offered = caughtUp
        ? [...backlog.messages(random.pick(['fully', 'neighbours']))]
        : from(position()).messages;
      seen.push(...offered.slice(0, random.chance(0.4) ? Infinity : random.below(offered.length + 1)));
    }
    seen.push(...from(position()).messages);
    assert.deepEqual(assemble(seen), assemble(live));
    assert.ok(seen.every((message, index) => index === 0 || message.offset > seen[index - 1].offset));
  }));

test('a resume gives the bytes that were sent live, and a gap exactly when something is missing', () =>
  forSeeds(200, (random) => {
    const { live, add, from } = log(random.below(20));
    for (let count = random.below(60); count > 0; count--)
      add('note', 'x'.repeat(random.below(400)), random.chance(0.05) ? 1 : NO_TTL);
    const offset = random.below(live.length + 1);
    const { messages, gap } = from({ epoch: EPOCH, offset }, 5000);
    for (const message of messages)
      assert.equal(String(message.bytes), String(live[message.offset - 1].bytes));
    assert.equal(gap, messages.length < live.length - offset);
  }));

test('a long answer replays as three messages, and its ending stores the text only once', () => {
  const { history, live, add, from } = log(5);
  add('stream.start', { stream_id: 's' });
  for (let index = 0; index < 32_000; index++) add('token', { stream_id: 's', content: 'word', index });
  add('message.complete', { stream_id: 's', content: 'word'.repeat(32_000), usage: { total_tokens: 1 } });
  const { messages } = from({ epoch: EPOCH, offset: 0 }, 40_000);
  assert.deepEqual(
    messages.map(({ type }) => type),
    ['stream.start', 'token', 'message.complete'],
  );
  assert.equal(String(messages[2].bytes), String(live.at(-1)!.bytes));
  assert.ok(history.sizeBytes < 2 * 128_000);
});

test('a position from another epoch, or from the future, is a gap', () => {
  const { add, from } = log(5);
  add('note', 1);
  for (const position of [
    { epoch: 'ZZZZZZZZ', offset: 1 },
    { epoch: EPOCH, offset: 2 },
  ]) {
    assert.deepEqual([from(position).gap, from(position).messages.length], [true, 1]);
  }
});

test("an envelope's id is its position, at any offset", () => {
  for (const offset of [1, 31, 32, 2 ** 31 + 5, 2 ** 39 + 1]) {
    const stamp = { epoch: EPOCH, offset, timestamp: 1_800_000_000_000 };
    const envelope = envelopeOf(encodeMessage(draftOf('t', 'a"é', jsonBytes(1), '{"id":"é"}'), stamp));
    assert.deepEqual(
      [envelope.id, envelope.offset, envelope.type, envelope.sender.id],
      [messageId(stamp), offset, 'a"é', 'é'],
    );
    assert.deepEqual(parseMessageId(envelope.id), stamp);
  }
});
