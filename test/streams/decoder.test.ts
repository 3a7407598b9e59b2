import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { StreamDecoder } from '../../formats/decoder.ts';
import { MAX_DELTA_CHARS, MAX_EVENT_CHARS, MAX_TOOL_CALLS } from '../../formats/limits.ts';
import { CHAT_ENDING, chatChunk, chatTokens, DONE, lines, namedSse, sse } from './support/bodies.ts';
import { decode, decodeChunks } from './support/decode.ts';
import { Random } from '../support/random.ts';

const TOKENS = ['naïve ', '日本語', '😀', '"\\', '\r\n', '\u2028', ' a'];
const TEXT = TOKENS.join('');
const CHAT = chatTokens(...TOKENS) + CHAT_ENDING;

describe('detection', () => {
  test('plain text is relayed from its first chunk', () => {
    for (const content of [
      'H',
      'Hello',
      ' The',
      'done',
      'data: the plural',
      ':)',
      'event: a party',
      '{"name"',
      '{ x',
      '[1',
      '1',
    ]) {
      assert.deepEqual(new StreamDecoder().push(Buffer.from(content)), [{ type: 'token', content }]);
    }
  });

  test('text that opens like a format is still text', () => {
    const bodies = [
      '',
      'd',
      'data',
      'data: 5\n\n',
      'id: 7\nname: Ada\n',
      'event: party\n',
      ': a remark\nand more',
      '\n\n  indented\r\n',
      '{',
      '{}',
      '{"id": 7}\n{"id": 8}',
      '{"type":"chart","data":[1]}',
      '{"type":"finish","answer":42}',
      '{"type":"token","value":1}',
      '{"choices":["a","b"]}',
      '{"error":"none","total":3}',
      '{"type": a brace}',
      '{"id": "cut',
    ];
    for (const body of bodies) {
      const { format, text, ending } = decode(body);
      assert.deepEqual([format, text, ending.type], ['text', body, 'message.complete']);
    }
  });

  test('format=text relays even a provider’s body as it is', () => {
    assert.equal(decode(CHAT, { format: 'text' }).text, CHAT);
  });

  test('comments, other fields and unknown events are passed over', () => {
    const noise = `: ${'-'.repeat(2048)}\n\nretry: 500\nid: 1\n\n${namedSse({ type: 'future' })}`;
    const { format, text } = decode(
      `${noise}${chatTokens('a')}${noise}event: tick\ndata: 12:00\n\ndata:\n\n${DONE}`,
    );
    assert.deepEqual([format, text], ['openai', 'a']);
  });

  test('a body in another format than the one named, or in none, says so', () => {
    assert.match(decode(CHAT, { format: 'anthropic' }).ending.message, /in the openai format, not anthropic/);
    assert.match(
      decode('<html>502</html>', { format: 'openai' }).ending.message,
      /not in the openai format: "<html>/,
    );
    assert.match(decode(sse({ candidates: [] })).ending.message, /not in a known format.*candidates/);
    assert.match(decode(gzipSync(CHAT)).ending.message, /gzip/);
  });

  test('keepalives alone are a truncated stream, not text', () => {
    assert.equal(decode(': PROCESSING\n\n: PROCESSING\n\n').ending.code, 'stream_truncated');
  });

  test('text that was held back is given when the body breaks off', () => {
    const decoder = new StreamDecoder();
    assert.deepEqual(decoder.push(Buffer.from('da')), []);
    assert.deepEqual(
      decoder.abort('gone', 'Gone').map(({ type }) => type),
      ['token', 'stream.error'],
    );
  });
});

describe('encodings', () => {
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');
  const encodings = {
    'UTF-8 with a mark': (text: string) => Buffer.from(`\ufeff${text}`),
    'UTF-16LE': utf16,
    'UTF-16BE': (text: string) => utf16(text).swap16(),
    'UTF-16LE with a mark': (text: string) => utf16(`\ufeff${text}`),
    'UTF-16BE with a mark': (text: string) => utf16(`\ufeff${text}`).swap16(),
  };
  const ndjson = lines(...TOKENS.map((content) => ({ type: 'token', data: { content } })));
  for (const [name, encode] of Object.entries(encodings)) {
    test(`${name}, with any line ends, reads like the clean body`, () => {
      assert.deepEqual(decode(encode(TEXT)), decode(TEXT));
      for (const body of [CHAT, ndjson])
        for (const lineEnd of ['\n', '\r\n', '\r'])
          assert.deepEqual(decode(encode(body.replaceAll('\n', lineEnd))), decode(body));
      assert.equal(decode(encode(CHAT)).text, TEXT);
    });
  }

  test('a declared charset is honoured, and an unknown one refused', () => {
    assert.equal(
      decode(Buffer.from('café', 'latin1'), { contentType: 'text/plain; charset=ISO-8859-1' }).text,
      'café',
    );
    assert.throws(() => new StreamDecoder({ contentType: 'text/plain; charset=klingon' }), {
      code: 'unsupported_encoding',
    });
  });

  test('an event that ends in CR is not held for a possible LF', () => {
    assert.equal(new StreamDecoder().push(Buffer.from(chatTokens('a').replaceAll('\n', '\r'))).length, 1);
  });
});

describe('broken bodies', () => {
  test('cut off at any byte before its finish reason, a body is truncated and keeps the text so far', () => {
    const bytes = Buffer.from(chatTokens(...TOKENS));
    for (let length = 'data: {'.length; length <= bytes.length; length++) {
      const { text, ending } = decodeChunks([bytes.subarray(0, length)]);
      assert.equal(ending.code, 'stream_truncated');
      assert.ok(TEXT.startsWith(text));
    }
    assert.equal(decode(Buffer.from('ok 😀').subarray(0, -1)).ending.code, 'stream_truncated');
  });

  test('an event that is not JSON ends the stream, quoting it', () => {
    const { text, ending } = decode(`${chatTokens('a')}data: {"choices": oops\n\n${chatTokens('b')}${DONE}`);
    assert.deepEqual([text, ending.code], ['a', 'stream_malformed']);
    assert.match(ending.message, /oops/);
  });

  test('fields of any type, and damage at any byte, still give exactly one ending', () => {
    const names =
      'type choices delta content tool_calls function name arguments index id item response output usage error data message content_block input toolCallId toolName call_id finish_reason'.split(
        ' ',
      );
    const types =
      'token tool.call tool.result message.complete message_start content_block_start content_block_delta content_block_stop message_delta tool_use response.output_item.done response.completed function_call tool-input-available tool-output-available finish'.split(
        ' ',
      );
    const { object } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        fc.constantFrom(null, 0, 1, true, '', '{', ...types),
        fc.array(tie('value'), { maxLength: 2 }),
        tie('object'),
      ),
      object: fc.dictionary(fc.constantFrom(...names), tie('value'), { maxKeys: 6 }),
    }));
    const event = fc.tuple(object, fc.constantFrom(...types)).map(([fields, type]) => ({ ...fields, type }));
    const opening = fc.constantFrom(
      chatChunk({}),
      { type: 'message_start' },
      { type: 'response.created' },
      { type: 'start' },
      { type: 'stream.start' },
    );
    const property = fc.property(
      opening,
      fc.array(event, { maxLength: 6 }),
      fc.nat(),
      (first, events, seed) => {
        const random = new Random(seed);
        const bytes = Buffer.from(random.pick([sse, lines])(first, ...events));
        decodeChunks([bytes]);
        bytes[random.below(bytes.length)] = random.below(256);
        decodeChunks(random.cut(bytes, 50));
      },
    );
    fc.assert(property, { seed: 3, numRuns: 1000 });
  });
});

describe('limits', () => {
  const endingOf = (...chunks: string[]) => decodeChunks(chunks.map((chunk) => Buffer.from(chunk))).ending;
  const call = (index: number, text: string) =>
    sse(chatChunk({ tool_calls: [{ index, function: { name: 'f', arguments: text } }] }));
  const half = 'x'.repeat(MAX_EVENT_CHARS / 2 + 1);

  test('an endless event, line or argument is refused as soon as it passes the limit', () => {
    assert.equal(endingOf(chatTokens('a'), 'data: {"a":"', half, half).code, 'stream_too_large');
    assert.equal(endingOf('{"type":"token","data":{"content":"', half, half).code, 'stream_too_large');
    assert.equal(endingOf(call(0, half), call(0, half)).code, 'stream_too_large');
    assert.equal(
      endingOf(...Array.from({ length: MAX_TOOL_CALLS + 1 }, (_, index) => call(index, ''))).code,
      'stream_too_large',
    );
  });

  test('deep nesting is refused in what would be passed on', () => {
    const deep = '['.repeat(50_000) + ']'.repeat(50_000);
    assert.match(endingOf(call(0, deep), DONE).message, /nested/);
    assert.match(
      endingOf(`{"type":"tool.result","data":{"call_id":"a","result":${deep}}}`).message,
      /nested/,
    );
    assert.match(
      endingOf(`{"type":"tool.call","data":{"call_id":"a","name":"f","x":${deep}}}`).message,
      /nested/,
    );
    assert.match(endingOf(`data: {"choices":[],"usage":{"a":${deep}}}\n\n`, DONE).message, /nested/);
  });

  test('long text becomes several deltas, cut between characters', () => {
    const text = `a${'😀'.repeat(MAX_DELTA_CHARS)}`;
    const pieces = new StreamDecoder().push(Buffer.from(text)).map((event: any) => event.content);
    assert.equal(pieces.join(''), text);
    assert.ok(pieces.every((piece) => piece.length <= MAX_DELTA_CHARS && piece.isWellFormed()));
  });
});
