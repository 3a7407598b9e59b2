import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { CHAT_ENDING, chatChunk, chatTokens, DONE, lines, namedSse, sse } from './support/bodies.ts';
import { decode } from './support/decode.ts';
import { Random } from '../support/random.ts';
import { recorded, recordedBodies } from './support/recorded.ts';

test(
  'recorded responses give their answers, whole and cut at random bytes',
  { skip: recorded.skip },
  async (t) => {
    for (const { name, body, expected } of recordedBodies()) {
      await t.test(name, () => {
        const answer = decode(body);
        const { format, text, reasoning, calls, ending } = answer;
        const toolCalls = calls.map(([, name, json]) => ({ name, arguments: JSON.parse(json) }));
        assert.deepEqual(
          { format, failed: ending.type === 'stream.error', text, reasoning, tool_calls: toolCalls },
          expected,
        );
        assert.deepEqual(decode(body, { format }), answer);
      });
    }
  },
);

describe('openai', () => {
  const calls = (...pieces: object[]) => sse(...pieces.map((piece) => chatChunk({ tool_calls: [piece] })));

  test('usage that follows the finish reason is carried under the common names', () => {
    const usage = { prompt_tokens: 3, completion_tokens: 2, total_tokens: 5 };
    const { text, ending } = decode(
      chatTokens('a', 'b') + sse(chatChunk({}, 'length'), { choices: [], usage }) + DONE,
    );
    assert.equal(text, 'ab');
    assert.deepEqual(ending, {
      type: 'message.complete',
      finish_reason: 'length',
      usage: { ...usage, input_tokens: 3, output_tokens: 2 },
    });
  });

  test('either a finish reason or [DONE] completes an answer; neither leaves it truncated', () => {
    assert.equal(decode(chatTokens('a') + DONE).ending.type, 'message.complete');
    assert.equal(decode(chatTokens('a') + sse(chatChunk({}, 'stop')).trim()).ending.type, 'message.complete');
    assert.equal(decode(chatTokens('a')).ending.code, 'stream_truncated');
  });

  test('chunks that nearly repeat the one before are read as if each were parsed', () => {
    const shapes = [
      (content: string) => chatChunk({ content }),
      (content: string) => ({ ...chatChunk({ content }), obfuscation: content }),
      (content: string) => ({ obfuscation: content, ...chatChunk({ content: 'same' }) }),
      (content: string) => ({ note: { content }, ...chatChunk({ content: 'same' }) }),
      (content: string) => chatChunk({ content, reasoning: 'same' }),
      (content: string) => chatChunk({ content }, null, 1),
      (content: string) => chatChunk({ content, refusal: 'No' }),
    ];
    const contents = ['a', '', 'é😀', '"', '\\', '\n', '","x":"', '"content":"'];
    for (let seed = 0; seed < 100; seed++) {
      const random = new Random(seed);
      const chunks = Array.from({ length: 6 }, () => random.pick(shapes)).flatMap((shape) =>
        [1, 2, 3, 4].map(() => shape(random.pick(contents))),
      );
      // JSON lines are always parsed.
      assert.deepEqual(decode(sse(...chunks)), decode(lines(...chunks), { format: 'openai' }));
    }
    assert.equal(
      decode(chatTokens('a', 'b') + chatTokens('c').replace('"c"', '"\t"')).ending.code,
      'stream_malformed',
    );
  });

  test('refusals, transcripts and legacy completions are text', () => {
    assert.equal(decode(sse(chatChunk({ content: null, refusal: 'No.' })) + DONE).text, 'No.');
    assert.equal(decode(sse(chatChunk({ audio: { transcript: 'Hi', data: 'AAAA' } })) + DONE).text, 'Hi');
    assert.equal(decode(sse({ object: 'text_completion', choices: [{ text: 'Hi' }] }) + DONE).text, 'Hi');
  });

  test('reasoning sent under two names counts once', () => {
    const body = sse(chatChunk({ reasoning: 'a', reasoning_content: 'a' }), chatChunk({ reasoning: 'b' }));
    assert.equal(decode(body + DONE).reasoning, 'ab');
  });

  test('with n > 1 only the first choice is the answer', () => {
    const body = sse(chatChunk({ content: 'x' }, 'length', 1)) + chatTokens('a') + CHAT_ENDING;
    assert.deepEqual([decode(body).text, decode(body).ending.finish_reason], ['a', 'stop']);
  });

  test('interleaved calls stay apart, and keep their spelling', () => {
    const answer = decode(
      calls(
        { index: 0, id: 'a', function: { name: 'f', arguments: '{"n":' } },
        { index: 1, id: 'b', function: { name: 'g', arguments: '' } },
        { index: 0, id: '', function: { name: '', arguments: '9007199254740993}' } },
      ) + CHAT_ENDING,
    );
    assert.deepEqual(answer.starts, [
      ['a', 'f'],
      ['b', 'g'],
    ]);
    assert.deepEqual(answer.calls, [
      ['a', 'f', '{"n":9007199254740993}'],
      ['b', 'g', '{}'],
    ]);
  });

  const f = (name: string | undefined, text: unknown) => ({ function: { name, arguments: text } });
  const variants = {
    'no index': [{ id: 'a', ...f('f', '[') }, f(undefined, '1]'), { id: 'b', ...f('g', '[2]') }],
    'neither index nor id': [f('f', '['), f(undefined, '1]'), f('g', '[2]')],
    'index 0 throughout': [
      { index: 0, id: 'a', ...f('f', '[1]') },
      { index: 0, id: 'b', ...f('g', '[2]') },
    ],
    'one id throughout': [
      { index: 0, id: 'a', ...f('f', '[1]') },
      { index: 1, id: 'a', ...f('g', '[') },
      { index: 1, id: 'a', ...f('g', '2]') },
    ],
    'a late name': [
      { index: 0, id: 'a', ...f(undefined, '[') },
      { index: 0, ...f('f', '1]') },
      { index: 1, ...f('g', '[2]') },
    ],
    'arguments as values': [
      { index: 0, ...f('f', [1]) },
      { index: 1, ...f('g', [2]) },
    ],
  };
  for (const [name, pieces] of Object.entries(variants)) {
    test(`calls with ${name}`, () => {
      const answer = decode(calls(...pieces) + CHAT_ENDING);
      assert.deepEqual(
        answer.calls.map((call) => call.slice(1)),
        [
          ['f', '[1]'],
          ['g', '[2]'],
        ],
      );
      assert.equal(new Set(answer.calls.map(([id]) => id)).size, 2);
      assert.equal(answer.input, '[1][2]');
    });
  }

  test('broken arguments and the input of a custom tool become a string', () => {
    assert.equal(decode(calls({ index: 0, ...f('f', '{"a":') }) + CHAT_ENDING).calls[0]![2], '"{\\"a\\":"');
    const custom = decode(
      calls(
        { index: 0, id: 'a', custom: { name: 'sql', input: '1' } },
        { index: 0, custom: { input: '\n' } },
      ) + DONE,
    );
    assert.deepEqual([custom.calls[0]![2], custom.input], ['"1\\n"', '"1\\n"']);
  });

  test('the deprecated function_call is a call', () => {
    const body = sse(
      chatChunk({ function_call: { name: 'f', arguments: '{' } }),
      chatChunk({ function_call: { arguments: '}' } }),
    );
    assert.deepEqual(decode(body + CHAT_ENDING).calls, [['call_0', 'f', '{}']]);
  });

  test('an error in mid-answer keeps the text, however it is framed', () => {
    const error = { message: 'Busy', type: 'server_error', code: null };
    for (const tail of [
      sse({ error }),
      `event: error\n${sse(error)}`,
      lines({ error }),
      sse({ choices: [{ error, finish_reason: 'error' }] }),
    ]) {
      const { text, ending } = decode(chatTokens('a') + tail + chatTokens('b') + DONE);
      assert.deepEqual(
        [text, ending],
        ['a', { type: 'stream.error', code: 'server_error', message: 'Busy' }],
      );
    }
  });

  test('chunks as JSON lines, which the SDK’s toReadableStream writes', () => {
    const { format, text, ending } = decode(
      lines(chatChunk({ content: 'a' }), chatChunk({ content: '}"{' }, 'stop')),
    );
    assert.deepEqual([format, text, ending.type], ['openai', 'a}"{', 'message.complete']);
  });
});

describe('openai-responses', () => {
  const created = { type: 'response.created', response: {} };
  const message = { type: 'message', content: [{ type: 'output_text', text: 'Hi' }] };
  const call = { type: 'function_call', id: 'fc', call_id: 'c', name: 'f', arguments: '{"a":1}' };
  const completed = {
    type: 'response.completed',
    response: { output: [message, call], usage: { input_tokens: 1, output_tokens: 2 } },
  };
  const items = [
    { type: 'response.output_item.done', output_index: 0, item: message },
    { type: 'response.output_item.done', output_index: 1, item: call },
  ];
  const deltas = [
    { type: 'response.output_text.delta', output_index: 0, delta: 'Hi' },
    { type: 'response.output_item.added', output_index: 1, item: { ...call, arguments: '' } },
    { type: 'response.function_call_arguments.delta', output_index: 1, delta: '{"a":1}' },
  ];

  test('output counts once, whether it comes in deltas, in items or only at the end', () => {
    for (const events of [[...deltas, ...items], deltas, items, []]) {
      const { text, calls, ending } = decode(namedSse(created, ...events, completed));
      assert.deepEqual(
        [text, calls, ending.finish_reason, ending.usage.total_tokens],
        ['Hi', [['c', 'f', '{"a":1}']], 'tool_calls', 3],
      );
    }
  });

  test('reasoning and refusals are carried, hosted tools are not, and an incomplete response says why', () => {
    const { text, reasoning, starts, ending } = decode(
      namedSse(
        created,
        { type: 'response.reasoning_summary_text.delta', delta: 'Hm' },
        {
          type: 'response.output_item.done',
          output_index: 1,
          item: { type: 'mcp_call', name: 'm', arguments: '{}' },
        },
        { type: 'response.refusal.delta', delta: 'No' },
        { type: 'response.incomplete', response: { incomplete_details: { reason: 'max_output_tokens' } } },
      ),
    );
    assert.deepEqual([text, reasoning, starts, ending.finish_reason], ['No', 'Hm', [], 'max_output_tokens']);
  });

  test('both kinds of failure give the provider’s code', () => {
    const error = { code: 'server_error', message: 'Oops' };
    for (const event of [
      { type: 'error', ...error },
      { type: 'response.failed', response: { error } },
    ])
      assert.deepEqual(decode(namedSse(created, event)).ending, { type: 'stream.error', ...error });
  });
});

describe('anthropic', () => {
  const start = {
    type: 'message_start',
    message: { content: [], usage: { input_tokens: 7, output_tokens: 1 } },
  };
  const block = (index: number, content: object, ...deltas: object[]) => [
    { type: 'content_block_start', index, content_block: content },
    ...deltas.map((delta) => ({ type: 'content_block_delta', index, delta })),
    { type: 'content_block_stop', index },
  ];
  const json = (text: string) => ({ type: 'input_json_delta', partial_json: text });

  test('thinking, text and the application’s calls are carried; usage is merged', () => {
    const answer = decode(
      namedSse(
        { type: 'ping' },
        start,
        ...block(
          0,
          { type: 'thinking', thinking: '' },
          { type: 'thinking_delta', thinking: 'Hm' },
          { type: 'signature_delta', signature: 'x' },
        ),
        ...block(1, { type: 'mcp_tool_use', id: 'm', name: 'search', input: {} }, json('{"q":1}')),
        ...block(
          2,
          { type: 'text', text: 'H' },
          { type: 'text_delta', text: 'i' },
          { type: 'future_delta', text: '?' },
        ),
        ...block(3, { type: 'tool_use', id: 'a', name: 'f', input: {} }, json('{"a":'), json('1.0}')),
        ...block(4, { type: 'tool_use', id: 'b', name: 'g', input: { given: true } }),
        {
          type: 'message_delta',
          delta: { stop_reason: 'tool_use' },
          usage: { input_tokens: null, output_tokens: 9 },
        },
        { type: 'message_stop' },
      ),
    );
    assert.deepEqual([answer.format, answer.text, answer.reasoning], ['anthropic', 'Hi', 'Hm']);
    assert.deepEqual(answer.calls, [
      ['a', 'f', '{"a":1.0}'],
      ['b', 'g', '{"given":true}'],
    ]);
    assert.deepEqual(answer.ending, {
      type: 'message.complete',
      finish_reason: 'tool_use',
      usage: { input_tokens: 7, output_tokens: 9, total_tokens: 16 },
    });
  });

  test('an error event gives its type as the code', () => {
    const { ending } = decode(
      namedSse(start, { type: 'error', error: { type: 'overloaded_error', message: 'Overloaded' } }),
    );
    assert.deepEqual(ending, { type: 'stream.error', code: 'overloaded_error', message: 'Overloaded' });
  });

  test('a body without message_stop is truncated, and an unfinished call is not made', () => {
    const answer = decode(
      namedSse(start, ...block(0, { type: 'tool_use', id: 'a', name: 'f' }, json('{')).slice(0, -1)),
    );
    assert.deepEqual([answer.calls, answer.ending.code], [[], 'stream_truncated']);
  });
});

describe('ai-sdk', () => {
  const text = (delta: string) => ({ type: 'text-delta', id: 't', delta });

  test('steps, calls and results are carried; provider-run tools are no calls of the application', () => {
    const answer = decode(
      sse(
        { type: 'data-status', data: 'thinking' },
        { type: 'start' },
        { type: 'reasoning-delta', id: 'r', delta: 'Hm' },
        {
          type: 'tool-input-available',
          toolCallId: 'p',
          toolName: 'search',
          input: {},
          providerExecuted: true,
        },
        { type: 'tool-output-available', toolCallId: 'p', output: 1, providerExecuted: true },
        { type: 'tool-input-start', toolCallId: 'a', toolName: 'f' },
        { type: 'tool-input-delta', toolCallId: 'a', inputTextDelta: '{"a":1}' },
        { type: 'tool-input-available', toolCallId: 'a', toolName: 'f', input: { a: 1 } },
        { type: 'tool-output-available', toolCallId: 'a', output: 'soon', preliminary: true },
        { type: 'tool-output-available', toolCallId: 'a', output: 'done' },
        { type: 'tool-input-error', toolCallId: 'b', toolName: 'g', input: '{', errorText: 'Bad' },
        { type: 'finish' },
        { type: 'start' },
        text('Hi'),
        {
          type: 'finish',
          finishReason: 'stop',
          messageMetadata: { usage: { inputTokens: 1, outputTokens: 2 } },
        },
      ) + DONE,
    );
    assert.deepEqual([answer.format, answer.text, answer.reasoning], ['ai-sdk', 'Hi', 'Hm']);
    assert.deepEqual(answer.calls, [
      ['a', 'f', '{"a":1}'],
      ['b', 'g', '"{"'],
    ]);
    assert.deepEqual(answer.results, [
      { type: 'tool.result', call_id: 'a', resultJson: '"done"' },
      { type: 'tool.result', call_id: 'b', error: 'Bad' },
    ]);
    assert.deepEqual([answer.ending.finish_reason, answer.ending.usage.total_tokens], ['stop', 3]);
  });

  test('error, abort and a missing ending', () => {
    assert.deepEqual(decode(sse(text('a'), { type: 'error', errorText: 'Oops' })).ending, {
      type: 'stream.error',
      code: 'provider_error',
      message: 'Oops',
    });
    assert.equal(decode(sse(text('a'), { type: 'abort' }) + DONE).ending.type, 'stream.cancelled');
    assert.equal(decode(sse(text('a'))).ending.code, 'stream_truncated');
  });
});

describe('ndjson', () => {
  const token = (content: unknown) => ({ type: 'token', data: { content } });

  test('unknown lines are passed over, arguments keep their spelling, and the end of the body completes', () => {
    const call = '{"type":"tool.call","data":{"call_id":"a","name":"f","arguments":{"n":9007199254740993}}}';
    const answer = decode(`${lines({ type: 'progress', data: 1 }, token('a'))}\n${call}`);
    assert.deepEqual([answer.format, answer.text, answer.ending.type], ['ndjson', 'a', 'message.complete']);
    assert.deepEqual(answer.calls, [['a', 'f', '{"n":9007199254740993}']]);
  });

  test('a line may give the ending', () => {
    const data = { content: 'All', finish_reason: 'stop' };
    assert.deepEqual(decode(lines({ type: 'message.complete', data }, token('late'))).ending, {
      type: 'message.complete',
      ...data,
    });
    assert.equal(
      decode(lines({ type: 'stream.error', data: { code: 'mine', message: 'x' } })).ending.code,
      'mine',
    );
  });

  test('a bad line names its fault and keeps the text before it', () => {
    const after = (tail: string) => decode(lines(token('a')) + tail);
    assert.match(after(lines(token(5))).ending.message, /string in data\.content/);
    assert.match(after(lines({ content: 'b' })).ending.message, /no type/);
    for (const tail of [
      'oops\n',
      `{"type":"token"\n${lines(token('b'))}`,
      `{"type":"tok\n${lines(token('b'))}`,
    ])
      assert.deepEqual([after(tail).text, after(tail).ending.code], ['a', 'stream_malformed']);
    assert.equal(after('{"type":"tok').ending.code, 'stream_truncated');
  });

  test('an NDJSON content type lets a line begin with any field', () => {
    assert.equal(decode(lines({ at: 1, ...token('a') }), { contentType: 'application/x-ndjson' }).text, 'a');
  });
});

describe('a body that was not streamed', () => {
  const answers = {
    openai: {
      id: 'x',
      object: 'chat.completion',
      choices: [
        {
          index: 0,
          finish_reason: 'tool_calls',
          message: {
            content: 'Hi',
            tool_calls: [{ id: 'a', function: { name: 'f', arguments: '{"a":1}' } }],
          },
        },
      ],
    },
    'openai-responses': {
      id: 'x',
      object: 'response',
      status: 'completed',
      error: null,
      output: [
        { type: 'message', content: [{ text: 'Hi' }] },
        { type: 'function_call', call_id: 'a', name: 'f', arguments: '{"a":1}' },
      ],
    },
    anthropic: {
      model: 'x',
      type: 'message',
      role: 'assistant',
      content: [
        { type: 'text', text: 'Hi' },
        { type: 'tool_use', id: 'a', name: 'f', input: { a: 1 } },
      ],
    },
  };
  for (const [format, body] of Object.entries(answers)) {
    test(`a whole ${format} answer`, () => {
      const answer = decode(`\n: keepalive\n\n${JSON.stringify(body, null, 2)}\n`);
      assert.deepEqual(
        [answer.format, answer.text, answer.calls, answer.ending.type],
        [format, 'Hi', [['a', 'f', '{"a":1}']], 'message.complete'],
      );
    });
  }

  test('an error body fails the stream with the provider’s code and message', () => {
    const bodies = {
      invalid_api_key: {
        error: { message: 'No', type: 'invalid_request_error', param: null, code: 'invalid_api_key' },
      },
      authentication_error: {
        type: 'error',
        error: { type: 'authentication_error', message: 'No' },
        request_id: 'r',
      },
      BadRequestError: { object: 'error', message: 'No', type: 'BadRequestError', code: 400 },
      429: { error: { code: 429, message: 'No' } },
      provider_error: { error: 'No' },
    };
    for (const [code, body] of Object.entries(bodies))
      for (const format of [undefined, 'openai', 'anthropic'] as const)
        assert.deepEqual(decode(JSON.stringify(body, null, 4), { format }).ending, {
          type: 'stream.error',
          code,
          message: 'No',
        });
  });
});
