import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { MAX_EVENT_CHARS } from '../../formats/limits.ts';
import { StreamDecoder } from '../../formats/decoder.ts';
import { forSeeds } from '../support/random.ts';
import { answerOf, outline } from './support/answer.ts';
import { decodeChunks } from './support/decode.ts';
import { CHAT_ENDING, chatChunk, chatTokens, DONE, lines, namedSse, sse } from './support/bodies.ts';
import {
  anthropicBlock,
  anthropicMessage,
  anthropicTurn,
  bedrockTurn,
  chatTurn,
  CITY,
  frames,
  geminiChunk,
  geminiTurn,
  interactionTurn,
  ollamaTurn,
  responsesTurn,
} from './support/turns.ts';

const EXCHANGE = ['0 text Let me check.', '0 tool weather', '1 text ## Forecast'];
const resultFor = (id: string) => ({ type: 'tool.result', data: { call_id: id, result: 20 } });

describe('several model calls in one pipe', () => {
  const turns = {
    chatTurn,
    responsesTurn,
    anthropicTurn,
    geminiTurn,
    interactionTurn,
    bedrockTurn,
    ollamaTurn,
  };
  for (const [name, turn] of Object.entries(turns)) {
    test(`${name}: steps, the application's result between them, and the sum of their usage`, () => {
      for (const frame of [sse, lines]) {
        const answer = answerOf(frame(...turn(0), resultFor('c1'), ...turn(1)));
        assert.deepEqual([answer.status, outline(answer)], ['completed', EXCHANGE]);
        assert.deepEqual([answer.parts[1].arguments, answer.parts[1].result], [CITY, 20]);
        const { input_tokens, output_tokens, total_tokens } = answer.usage;
        assert.deepEqual([input_tokens, output_tokens, total_tokens], [6, 14, 20]);
        assert.doesNotMatch(JSON.stringify(answer.events), /SECRET/);
      }
    });

    test(`${name}: a second call that stops anywhere before its ending leaves the stream truncated`, () => {
      const second = turn(1);
      const ending = second.findIndex(
        (event) => answerOf(sse(...second.slice(0, second.indexOf(event) + 1))).status === 'completed',
      );
      for (let count = 1; count <= ending; count++)
        assert.equal(answerOf(sse(...turn(0), ...second.slice(0, count))).code, 'stream_truncated');
      assert.equal(answerOf(sse(...turn(0)) + sse(second[0]).slice(0, 20)).code, 'stream_truncated');
    });
  }

  test('raw bodies follow one another, with or without [DONE], even under one id', () => {
    for (const between of ['', DONE])
      assert.deepEqual(
        outline(answerOf(sse(...chatTurn(0, 'x')) + between + sse(...chatTurn(1, 'x')))),
        EXCHANGE,
      );
    assert.deepEqual(outline(answerOf(frames(...bedrockTurn(0), ...bedrockTurn(1)))), EXCHANGE);
    assert.deepEqual(
      outline(answerOf(lines(...ollamaTurn(0)) + sse(resultFor('c1')) + lines(...ollamaTurn(1)))),
      EXCHANGE,
    );
  });

  test('they may be of different providers, after and among parts of the application’s own', () => {
    const status = {
      type: 'part.update',
      data: { part: { type: 'data', name: 'status', id: 's', data: 1 } },
    };
    const intro = { type: 'token', data: { content: 'Hi. ' } };
    const answer = answerOf(sse(intro, ...chatTurn(0), ...anthropicTurn(1).toSpliced(3, 0, status)));
    assert.deepEqual(outline(answer), ['0 text Hi. Let me check.', ...EXCHANGE.slice(1), '1 data status']);
  });

  test('a result may be in the form that the provider is sent, and finds the latest call with its id', () => {
    const messages = [
      { role: 'tool', tool_call_id: 'c1', content: 20 },
      { type: 'function_call_output', call_id: 'c1', output: 20 },
      {
        role: 'user',
        content: [
          { type: 'tool_result', tool_use_id: 'c1', content: 20 },
          { type: 'text', text: 'SECRET' },
        ],
      },
      { role: 'user', content: [{ toolResult: { toolUseId: 'c1', content: 20 } }] },
      { role: 'user', parts: [{ functionResponse: { name: 'weather', response: 20 } }] },
    ];
    for (const message of messages) {
      const { parts } = answerOf(sse(...chatTurn(0), resultFor('c1'), ...chatTurn(0, 'again'), message));
      assert.deepEqual(
        parts.map((part) => part.result ?? part.text),
        ['Let me check.', 20, 'Let me check.', 20],
      );
    }
  });

  test('a call that is begun again is withdrawn, or fails the stream where that is not certain', () => {
    for (const turn of [anthropicTurn, responsesTurn, bedrockTurn]) {
      const answer = answerOf(sse(...turn(0).slice(0, -4), ...turn(1)));
      assert.deepEqual([answer.status, outline(answer)], ['completed', ['0 text ## Forecast']]);
    }
    for (const turn of [chatTurn, geminiTurn])
      assert.equal(answerOf(sse(...turn(0).slice(0, 2), ...turn(1))).code, 'stream_truncated');
  });

  test('a new id in every chunk, or a finish reason in every chunk, is still one call', () => {
    const renamed = chatTurn(1).map((chunk, id) => ({ ...chunk, id: `id${id}` }));
    const finishing = [chatChunk({ content: '## Fore' }, 'stop'), chatChunk({ content: 'cast' }, 'stop')];
    for (const chunks of [renamed, finishing])
      assert.deepEqual(outline(answerOf(sse(...chunks))), ['0 text ## Forecast']);
  });

  test('an event of an unknown type among a provider’s is kept', () => {
    const { parts } = answerOf(
      chatTokens('a') + sse({ type: 'ping' }, { type: 'mood', value: 1 }) + CHAT_ENDING,
    );
    assert.deepEqual(parts.slice(1), [
      { type: 'opaque', step: 0, kind: 'mood', data: { type: 'mood', value: 1 } },
    ]);
  });
});

describe('openai', () => {
  const chat = (...deltas: object[]) =>
    answerOf(sse(...deltas.map((delta) => chatChunk(delta))) + CHAT_ENDING);
  const call = (name: string | undefined, text: string) => ({
    tool_calls: [{ index: 0, id: '', function: { name, arguments: text } }],
  });

  test('text, a tool call and text are three parts in order', () => {
    const answer = chat({ content: 'Let me check.' }, call('weather', '{}'), { content: '## Forecast' });
    assert.deepEqual(outline(answer), ['0 text Let me check.', '0 tool weather', '0 text ## Forecast']);
  });

  test('calls at index 0 with empty ids are told apart by their names, or by whole arguments', () => {
    const made = (...deltas: object[]) => chat(...deltas).parts.map((part) => [part.name, part.arguments]);
    assert.deepEqual(made(call('f', '{"a":1}'), call('g', '{"b":2}')), [
      ['f', { a: 1 }],
      ['g', { b: 2 }],
    ]);
    assert.deepEqual(made(call('f', '{"a":1}'), call('f', ''), call(undefined, '{"a":2}')), [
      ['f', { a: 1 }],
      ['f', { a: 2 }],
    ]);
    assert.deepEqual(made(call('f', '{"a":'), call('f', '{}}'), call('f', '')), [['f', { a: {} }]]);
  });

  test('reasoning details give the reasoning once, with each signature', () => {
    const { parts } = chat(
      { reasoning: 'Hm', reasoning_details: [{ type: 'reasoning.text', text: 'Hm' }] },
      { reasoning_details: [{ type: 'reasoning.text', signature: 's1' }] },
      {
        reasoning_details: [
          { type: 'reasoning.summary', summary: 'So' },
          { type: 'reasoning.encrypted', data: 's2' },
        ],
      },
    );
    assert.deepEqual(
      parts.map(({ text, signature }) => [text, signature]),
      [
        ['Hm', 's1'],
        ['So', 's2'],
      ],
    );
  });

  test('citations stay with their text; images, audio and unknown content become parts; a parsed file does not', () => {
    const cited = { url: 'https://a.test', title: 'A', start_index: 0, end_index: 2 };
    const answer = chat(
      {
        content: 'a',
        annotations: [
          { type: 'url_citation', url_citation: cited },
          { type: 'file', file: { content: 'SECRET' } },
        ],
      },
      { content: 'b', audio: { data: 'AA==' } },
      { audio: { data: 'AQ==' } },
    );
    assert.deepEqual(outline(answer), [
      '0 text ab',
      '0 source https://a.test',
      '0 file data:audio/pcm;base64,AAE=',
    ]);
    assert.deepEqual(answer.parts[0].citations, [
      { url: cited.url, title: 'A', start: 0, end: 2, details: { type: 'url_citation' } },
    ]);
    const others = chat(
      { images: [{ type: 'image_url', image_url: { url: 'data:image/png;base64,AA==' } }] },
      { content: [{ type: 'hologram' }] },
      { context: { intent: 'x' } },
    );
    assert.deepEqual(outline(others), [
      '0 file data:image/png;base64,AA==',
      '0 opaque hologram',
      '0 opaque context',
    ]);
  });
});

describe('openai-responses', () => {
  const response = (...events: any[]) =>
    answerOf(
      namedSse({ type: 'response.created', response: { instructions: 'SECRET' } }, ...events, {
        type: 'response.completed',
        response: {},
      }),
    );
  const items = (...output: object[]) =>
    answerOf(JSON.stringify({ object: 'response', status: 'completed', output }));
  const thought = (kind: string, delta: string, index = 0) => ({
    type: `response.reasoning${kind}_text.delta`,
    output_index: 0,
    summary_index: index,
    delta,
  });

  test('reasoning sent both as text and as summary counts once, unless the two differ', () => {
    const both = ['One ', 'two'].flatMap((delta) => [thought('', delta), thought('_summary', delta)]);
    const item = { type: 'reasoning', summary: [{ text: 'One two' }], content: [{ text: 'One two' }] };
    assert.deepEqual(
      outline(response(...both, { type: 'response.output_item.done', output_index: 0, item })),
      ['0 reasoning One two'],
    );
    assert.deepEqual(outline(items(item)), ['0 reasoning One two']);
    assert.deepEqual(outline(response(thought('', 'Long'), thought('_summary', 'Short'))), [
      '0 reasoning Long',
      '0 reasoning Short',
    ]);
  });

  test('each summary is a part, the last has the encrypted content, and interleaved texts stay apart', () => {
    const done = {
      type: 'response.output_item.done',
      output_index: 0,
      item: { type: 'reasoning', encrypted_content: 'e' },
    };
    const text = (index: number, delta: string) => ({
      type: 'response.output_text.delta',
      output_index: index,
      delta,
    });
    const answer = response(
      thought('_summary', 'A'),
      thought('_summary', 'B', 1),
      done,
      text(1, 'a'),
      text(2, 'x'),
      text(1, 'b'),
    );
    assert.deepEqual(outline(answer), ['0 reasoning A', '0 reasoning B', '0 text ab', '0 text x']);
    assert.equal(answer.parts[1].signature, 'e');
  });

  test('hosted tools have their results, and only the application’s own are tool calls', () => {
    const answer = items(
      { type: 'web_search_call', id: 'w', action: { query: 'q', sources: [{ url: 'https://a.test' }] } },
      { type: 'mcp_call', id: 'm', name: 'roll', arguments: '{}', error: 'No dice' },
      {
        type: 'shell_call',
        call_id: 's',
        action: { commands: ['ls'] },
        environment: { type: 'container_auto' },
      },
      { type: 'shell_call_output', call_id: 's', output: 'a.txt' },
      { type: 'tool_search_call', id: 't', call_id: null, execution: 'server', arguments: {} },
      { type: 'tool_search_output', call_id: null, tools: [{ name: 'f', description: 'SECRET' }] },
      { type: 'computer_call', call_id: 'c', action: { type: 'click' } },
      { type: 'future', value: 1 },
    );
    assert.deepEqual(
      answer.parts.map((part) => [
        part.name ?? part.url ?? part.kind,
        part.provider_executed,
        part.result ?? part.error,
      ]),
      [
        ['web_search', true, [{ url: 'https://a.test' }]],
        ['https://a.test', undefined, undefined],
        ['roll', true, 'No dice'],
        ['shell', true, 'a.txt'],
        ['tool_search', true, { tools: ['f'] }],
        ['computer', undefined, undefined],
        ['future', undefined, undefined],
      ],
    );
    assert.equal(answer.finish_reason, 'tool_calls');
  });

  test('an approved MCP call fills in the part that asked', () => {
    const call = { name: 'roll', arguments: '{"n":1}' };
    const whole = (item: object) => ({
      object: 'response',
      status: 'completed',
      output: [{ ...call, ...item }],
    });
    const { parts } = answerOf(
      lines(
        whole({ type: 'mcp_approval_request', id: 'a' }),
        whole({ type: 'mcp_call', id: 'm', approval_request_id: 'a', output: '6' }),
      ),
    );
    assert.deepEqual(
      parts.map(({ approval, result }) => [approval, result]),
      [[{ id: 'a', approved: true }, '6']],
    );
  });

  test('a background response that has not finished is not an answer', () => {
    for (const status of ['queued', 'in_progress'])
      assert.equal(
        answerOf(JSON.stringify({ object: 'response', status, output: [] })).code,
        'stream_truncated',
      );
  });
});

describe('anthropic', () => {
  test('signatures, redacted thinking, server tools, citations and unknown blocks', () => {
    const found = { type: 'web_search_result', url: 'https://a.test', title: 'A' };
    const citation = {
      type: 'web_search_result_location',
      url: found.url,
      title: 'A',
      cited_text: 'x',
      encrypted_index: 'e',
    };
    const events = anthropicMessage(
      'm',
      'end_turn',
      ...anthropicBlock(0, { type: 'thinking', thinking: 'Hm' }, { type: 'signature_delta', signature: 's' }),
      ...anthropicBlock(1, { type: 'redacted_thinking', data: 'r' }),
      ...anthropicBlock(2, { type: 'server_tool_use', id: 't', name: 'web_search', input: { query: 'q' } }),
      ...anthropicBlock(3, { type: 'web_search_tool_result', tool_use_id: 't', content: [found] }),
      ...anthropicBlock(
        4,
        { type: 'text', text: '' },
        { type: 'citations_delta', citation },
        { type: 'text_delta', text: 'So' },
      ),
      ...anthropicBlock(
        5,
        { type: 'compaction', content: null },
        ...['a', 'b'].map((content) => ({ type: 'compaction_delta', content })),
      ),
    );
    const answer = answerOf(namedSse(...events));
    const details = { type: citation.type, encrypted_index: 'e' };
    assert.deepEqual(
      answer.parts.map(({ step: _step, ...part }) => part),
      [
        { type: 'reasoning', text: 'Hm', signature: 's' },
        { type: 'reasoning', text: '', redacted: true, signature: 'r' },
        {
          type: 'tool',
          id: 't',
          name: 'web_search',
          provider_executed: true,
          arguments: { query: 'q' },
          result: [found],
        },
        { type: 'source', url: found.url, title: 'A' },
        { type: 'text', text: 'So', citations: [{ url: found.url, title: 'A', cited_text: 'x', details }] },
        { type: 'opaque', kind: 'compaction', data: { type: 'compaction', content: 'ab' } },
      ],
    );
    assert.ok(!answer.events.some(({ type }) => type.startsWith('tool.')));
  });

  test('blocks that the SDK’s helper has put into the first event count once', () => {
    const [start, ...rest] = anthropicTurn(1);
    start.message.content = [{ type: 'text', text: '## Fore' }];
    assert.equal(answerOf(sse(start, ...rest)).content, '## Forecast');
    assert.equal(answerOf(sse(start, rest.at(-1))).content, '## Fore');
  });

  test('what is kept until a block ends has a bound', () => {
    const delta = { type: 'signature_delta', signature: 'x'.repeat(MAX_EVENT_CHARS / 2 + 1) };
    const body = sse(...anthropicBlock(0, { type: 'thinking' }, delta, delta));
    assert.equal((new StreamDecoder().push(Buffer.from(body)).at(-1) as any).code, 'stream_too_large');
  });
});

describe('gemini', () => {
  const STOP = { finishReason: 'STOP' };

  test('SSE, a JSON array and a whole answer are read alike', () => {
    const chunks = geminiTurn(0);
    const whole = {
      ...chunks.at(-1),
      ...geminiChunk(
        chunks.flatMap((chunk) => chunk.candidates[0].content.parts),
        STOP,
      ),
    };
    const array = JSON.stringify(chunks, null, 2);
    for (const body of [array, JSON.stringify(whole)])
      assert.deepEqual(answerOf(body), answerOf(sse(...chunks)));
    assert.equal(answerOf(array.slice(0, -1)).code, 'stream_truncated');
  });

  test('thoughts, code, images, signatures and grounding', () => {
    const groundingMetadata = {
      groundingChunks: [{ web: { uri: 'https://a.test', title: 'A' } }],
      groundingSupports: [{ segment: { endIndex: 2 }, groundingChunkIndices: [0] }],
      webSearchQueries: ['q'],
    };
    const answer = answerOf(
      sse(
        geminiChunk([
          { text: 'Hm', thought: true },
          { executableCode: { code: '1' }, thoughtSignature: 's1' },
        ]),
        geminiChunk([
          { codeExecutionResult: { outcome: 'OUTCOME_OK', output: '1' } },
          { inlineData: { mimeType: 'image/png', data: '-_8=' } },
        ]),
        geminiChunk([{ text: 'So' }, { text: '', thoughtSignature: 's2' }], { ...STOP, groundingMetadata }),
      ),
    );
    assert.deepEqual(outline(answer), [
      '0 reasoning Hm',
      '0 tool code_execution',
      '0 file data:image/png;base64,+/8=',
      '0 text So',
      '0 source https://a.test',
      '0 opaque groundingMetadata',
    ]);
    const [, tool, , text] = answer.parts;
    assert.deepEqual([tool.signature, tool.result.output, text.details], ['s1', '1', { signature: 's2' }]);
    assert.deepEqual(
      text.citations.map(({ url, start, end }) => [url, start, end]),
      [['https://a.test', 0, 2]],
    );
  });

  test('a request that goes on from a continuation token is the same model call', () => {
    const chunk = (responseId: string, text: string, fields = {}) => ({
      ...geminiChunk([{ text }], fields),
      responseId,
    });
    const body = sse(chunk('1', 'a'), chunk('1', 'b', { continuationToken: 't' }), chunk('2', 'c', STOP));
    assert.deepEqual(outline(answerOf(body)), ['0 text abc']);
  });

  test('arguments that are streamed by path', () => {
    const call = (...partialArgs: object[]) =>
      answerOf(
        sse(
          geminiChunk([{ functionCall: { name: 'f', willContinue: true } }]),
          geminiChunk([{ functionCall: { partialArgs } }], STOP),
        ),
      );
    const pieces = [
      { jsonPath: '$.a[0].b', stringValue: 'x' },
      { jsonPath: '$.a[0].b', stringValue: 'y' },
      { jsonPath: "$['c.d']", boolValue: false },
      { jsonPath: '$.__proto__.e', numberValue: 0 },
    ];
    assert.equal(
      JSON.stringify(call(...pieces).parts[0].arguments),
      '{"a":[{"b":"xy"}],"c.d":false,"__proto__":{"e":0}}',
    );
    assert.equal(call({ jsonPath: '$.a[4000000000]', numberValue: 1 }).code, 'stream_malformed');
  });

  test('a blocked prompt, a malformed call and an error in mid-answer fail the stream', () => {
    const error = { error: { code: 503, message: 'Busy', status: 'UNAVAILABLE' } };
    const codes = {
      SAFETY: JSON.stringify({ promptFeedback: { blockReason: 'SAFETY' } }),
      MALFORMED_FUNCTION_CALL: sse(geminiChunk([], { finishReason: 'MALFORMED_FUNCTION_CALL' })),
      UNAVAILABLE: sse(geminiChunk([{ text: 'a' }])) + JSON.stringify(error, null, 2),
    };
    for (const [code, body] of Object.entries(codes)) assert.equal(answerOf(body).code, code);
  });
});

describe('bedrock', () => {
  test('frames give what the SDK’s events give, and a whole answer the same parts', () => {
    const streamed = answerOf(frames(...bedrockTurn(0)));
    assert.deepEqual(streamed, answerOf(sse(...bedrockTurn(0))));
    const content = [
      { text: 'Let me check.' },
      { toolUse: { toolUseId: 'c1', name: 'weather', input: CITY } },
    ];
    assert.deepEqual(
      answerOf(JSON.stringify({ output: { message: { content } }, stopReason: 'tool_use' })).parts,
      streamed.parts,
    );
  });

  test('reasoning, citations and the provider’s own tools', () => {
    const content = [
      { reasoningContent: { reasoningText: { text: 'Hm', signature: 's' } } },
      { toolUse: { toolUseId: 't', name: 'nova_grounding', type: 'server_tool_use', input: {} } },
      { toolResult: { toolUseId: 't', status: 'success', content: [{ text: 'x' }] } },
      { text: 'So' },
      { citationsContent: { citations: [{ location: { web: { url: 'https://a.test' } } }] } },
    ];
    const answer = answerOf(
      JSON.stringify({ stopReason: 'end_turn', output: { message: { content } }, trace: 'SECRET' }),
    );
    assert.deepEqual(outline(answer), [
      '0 reasoning Hm',
      '0 tool nova_grounding',
      '0 text So',
      '0 source https://a.test',
    ]);
    const [reasoning, tool, text] = answer.parts;
    assert.deepEqual([reasoning.signature, tool.result, text.citations.length], ['s', [{ text: 'x' }], 1]);
  });

  test('an exception, a damaged frame and a cut one each fail the stream and keep the text', () => {
    const opening = frames(...bedrockTurn(1).slice(0, 2));
    const next = frames(bedrockTurn(1)[2]);
    const tails = {
      throttlingException: frames({ throttlingException: { message: 'Slow down' } }),
      stream_malformed: Buffer.from(next).fill(0x41, next.length - 9, next.length - 8),
      stream_truncated: next.subarray(0, -1),
      stream_too_large: Buffer.alloc(12, 0x7f),
    };
    for (const [code, tail] of Object.entries(tails)) {
      const answer = answerOf(Buffer.concat([opening, tail]));
      assert.deepEqual([answer.code, answer.content], [code, '## Fore']);
    }
  });

  test('InvokeModel’s frames hold the model’s own events', () => {
    const chunks = anthropicTurn(0).map((event) => ({ chunk: { bytes: btoa(JSON.stringify(event)) } }));
    assert.deepEqual(answerOf(frames(...chunks), { format: 'bedrock' }), answerOf(sse(...anthropicTurn(0))));
  });
});

test('Ollama’s /api/generate gives its thinking and text, and not the prompt’s tokens', () => {
  const base = { model: 'm', created_at: 't', response: '', done: false };
  const answer = answerOf(
    lines(
      { ...base, thinking: 'Hm' },
      { ...base, response: 'So' },
      { ...base, done: true, eval_count: 2, context: [4711] },
    ),
  );
  assert.deepEqual([outline(answer), answer.usage.output_tokens], [['0 reasoning Hm', '0 text So'], 2]);
  assert.doesNotMatch(JSON.stringify(answer.events), /4711/);
});

test('a field of any type, anywhere in any provider’s events, still gives exactly one ending', async () => {
  const odd = [null, 0, -1, true, '', 'x', [], [null], {}, { toString: 1 }, [{ type: 'x' }]];
  const turns = [
    chatTurn,
    responsesTurn,
    anthropicTurn,
    geminiTurn,
    interactionTurn,
    bedrockTurn,
    ollamaTurn,
  ];
  await forSeeds(700, (random) => {
    const damage = (_name: string, value: unknown) =>
      random.below(25) === 0 ? structuredClone(random.pick(odd)) : value;
    const events = [0, 1].flatMap(random.pick(turns));
    const body = events.map((event) => `data: ${JSON.stringify(event, damage)}\n\n`).join('');
    decodeChunks([Buffer.from(body)]);
  });
});
