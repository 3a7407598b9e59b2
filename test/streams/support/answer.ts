import assert from 'node:assert/strict';
import { statusAfter } from '../../../core/streams/events.ts';
import { PartList } from '../../../core/streams/part-list.ts';
import { StreamDecoder, type DecoderOptions } from '../../../formats/decoder.ts';
import { FastPath } from '../../../formats/fast-path.ts';
import { Random } from '../../support/random.ts';

/** A body's events, by the way that a pipe takes. Neighbouring deltas are joined. */
function eventsOf(chunks: Uint8Array[], options?: DecoderOptions): any[] {
  const decoder = new StreamDecoder(options);
  const fastPath = new FastPath(decoder);
  const events: any[] = [];
  const write = (event: any) => {
    const last = events.at(-1);
    const isDelta = 'content' in event && statusAfter(event.type) === 'streaming';
    const isSame = ['type', 'part_id', 'call_id'].every((field) => last?.[field] === event[field]);
    if (isDelta && isSame) last.content += event.content;
    else events.push({ ...event });
  };
  const writeTokens = (bytes: Buffer, bounds: readonly number[]) => {
    for (let at = 0; at < bounds.length; at += 2)
      write({ type: 'token', content: JSON.parse(`"${bytes.subarray(bounds[at], bounds[at + 1])}"`) });
  };
  for (const chunk of chunks) fastPath.push(Buffer.from(chunk), { write, writeTokens });
  decoder.end().forEach(write);
  return events;
}

function fold(events: any[]) {
  let list = new PartList();
  for (const { type, argumentsJson, resultJson, ...data } of events) {
    if (type === 'stream.reset') list = new PartList();
    if (argumentsJson) data.arguments = JSON.parse(argumentsJson);
    if (resultJson) data.result = JSON.parse(resultJson);
    list.add(type, data);
  }
  const { type, ...ending } = events.at(-1);
  const parts: any[] = list.parts.map(({ input: _input, ...part }) => {
    // Only a tool's id is the provider's.
    if (part.type === 'text' || part.type === 'reasoning') delete part.id;
    return part;
  });
  return { status: statusAfter(type), ...ending, content: list.content, parts, events };
}

/** What a reader makes of a body, which must give the same events however it is cut. */
export function answerOf(body: string | Buffer, options?: DecoderOptions): any {
  const bytes = Buffer.from(body);
  const whole = eventsOf([bytes], options);
  const ending = whole.at(-1);
  for (const [seed, maxChunkBytes] of [bytes.length < 3000 ? 1 : 9, 40, 700].entries()) {
    const cut = eventsOf(new Random(seed).cut(bytes, maxChunkBytes), options);
    // A malformed body is quoted, or withdrawn, as far as it had come.
    if (ending.code === 'stream_malformed')
      assert.deepEqual([fold(cut).code, fold(cut).parts], [ending.code, fold(whole).parts]);
    else assert.deepEqual(cut, whole, `in chunks of up to ${maxChunkBytes} bytes`);
  }
  return fold(whole);
}

/** Each part in a line: its step, its type, and its text or name. */
export function outline({ parts }: { parts: readonly any[] }): string[] {
  return parts.map(
    (part) => `${part.step} ${part.type} ${part.text ?? part.name ?? part.kind ?? part.url ?? part.title}`,
  );
}
