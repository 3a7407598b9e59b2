import assert from 'node:assert/strict';
import { statusAfter } from '../../../core/streams/events.ts';
import { StreamDecoder, type DecoderOptions } from '../../../formats/decoder.ts';
import { Random } from '../../support/random.ts';

/** Folds a body's events into an answer, checking what holds for every body. */
export function decodeChunks(chunks: Uint8Array[], options?: DecoderOptions) {
  const decoder = new StreamDecoder(options);
  const events: any[] = [...chunks.flatMap((chunk) => decoder.push(chunk)), ...decoder.end()];
  const endings = events.filter(({ type }) => statusAfter(type) !== 'streaming');
  assert.deepEqual(endings, [events.at(-1)], 'exactly one ending, and it is last');
  const ofType = (type: string) => events.filter((event) => event.type === type);
  const joined = (type: string) => ofType(type).reduce((text, { content }) => text + content, '');
  return {
    format: decoder.format,
    text: joined('token'),
    reasoning: joined('reasoning'),
    input: joined('tool.input'),
    starts: ofType('tool.start').map((start) => [start.call_id, start.name]),
    calls: ofType('tool.call').map((call) => [call.call_id, call.name, call.argumentsJson]),
    results: ofType('tool.result').map(({ origin: _origin, ...result }) => result),
    parts: events.flatMap(({ part }) => part ?? []),
    ending: endings[0],
  };
}

/** Decodes a body whole, and checks that cutting it anywhere changes nothing. */
export function decode(body: string | Buffer, options?: DecoderOptions) {
  const bytes = Buffer.from(body);
  const whole = decodeChunks([bytes], options);
  const comparable = ({ ending, ...answer }: typeof whole) => ({
    ...answer,
    // These quote as much of the offending text as had come.
    ending: ending.code === 'stream_malformed' ? ending.code : ending,
  });
  for (const [seed, maxChunkBytes] of [1, 3, 7, 20, 100, 1000].entries()) {
    const cut = decodeChunks(new Random(seed).cut(bytes, maxChunkBytes), options);
    assert.deepEqual(comparable(cut), comparable(whole), `in chunks of up to ${maxChunkBytes} bytes`);
  }
  return whole;
}
