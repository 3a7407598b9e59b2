/**
 * One exchange in each provider's events, written from its SDK's types. In the first turn the model says
 * "Let me check." and calls `weather`. In the second it says "## Forecast". Each takes 3 tokens and gives 7.
 */
import { EventStreamCodec } from '@smithy/eventstream-codec';

export const CITY = { city: 'Oslo' };
const JSON_PIECES = ['{"city":', '"Oslo"}'];
const textsOf = (turn: number) => (turn === 0 ? ['Let me ', 'check.'] : ['## Fore', 'cast']);

export function chatTurn(turn: number, id = `chatcmpl-${turn}`): any[] {
  const base = { id, object: 'chat.completion.chunk', created: 1, model: 'm' };
  const chunk = (delta: object, reason: string | null = null) => ({
    ...base,
    choices: [{ index: 0, delta, finish_reason: reason }],
  });
  const call = { index: 0, id: 'c1', type: 'function', function: { name: 'weather', arguments: '' } };
  const pieces = [call, ...JSON_PIECES.map((piece) => ({ index: 0, function: { arguments: piece } }))];
  return [
    chunk({ role: 'assistant', content: '' }),
    ...textsOf(turn).map((content) => chunk({ content })),
    ...(turn === 0 ? pieces.map((piece) => chunk({ tool_calls: [piece] })) : []),
    chunk({}, turn === 0 ? 'tool_calls' : 'stop'),
    { ...base, choices: [], usage: { prompt_tokens: 3, completion_tokens: 7, total_tokens: 10 } },
  ];
}

export function responsesTurn(turn: number): any[] {
  const response = { id: `resp_${turn}`, object: 'response', instructions: 'SECRET', output: [] };
  const part = { type: 'output_text', text: textsOf(turn).join(''), annotations: [] };
  const message = { id: `msg_${turn}`, type: 'message', role: 'assistant', content: [part] };
  const call = {
    id: 'fc',
    type: 'function_call',
    call_id: 'c1',
    name: 'weather',
    arguments: JSON_PIECES.join(''),
  };
  const inText = { item_id: message.id, output_index: 0, content_index: 0 };
  const calling = [
    { type: 'response.output_item.added', output_index: 1, item: { ...call, arguments: '' } },
    ...JSON_PIECES.map((delta) => ({
      type: 'response.function_call_arguments.delta',
      item_id: 'fc',
      output_index: 1,
      delta,
    })),
    { type: 'response.output_item.done', output_index: 1, item: call },
  ];
  const usage = { input_tokens: 3, output_tokens: 7, total_tokens: 10 };
  const output = turn === 0 ? [message, call] : [message];
  return [
    { type: 'response.created', response },
    { type: 'response.output_item.added', output_index: 0, item: { ...message, content: [] } },
    { type: 'response.content_part.added', ...inText, part: { ...part, text: '' } },
    ...textsOf(turn).map((delta) => ({ type: 'response.output_text.delta', ...inText, delta })),
    { type: 'response.output_item.done', output_index: 0, item: message },
    ...(turn === 0 ? calling : []),
    { type: 'response.completed', response: { ...response, status: 'completed', output, usage } },
  ];
}

export function anthropicBlock(index: number, block: object, ...deltas: object[]): any[] {
  return [
    { type: 'content_block_start', index, content_block: block },
    ...deltas.map((delta) => ({ type: 'content_block_delta', index, delta })),
    { type: 'content_block_stop', index },
  ];
}

export function anthropicMessage(id: string, reason: string, ...events: object[]): any[] {
  const usage = { input_tokens: 3, output_tokens: 1 };
  return [
    {
      type: 'message_start',
      message: { id, type: 'message', role: 'assistant', model: 'm', content: [], usage },
    },
    ...events,
    { type: 'message_delta', delta: { stop_reason: reason }, usage: { output_tokens: 7 } },
    { type: 'message_stop' },
  ];
}

export function anthropicTurn(turn: number): any[] {
  const texts = textsOf(turn).map((text) => ({ type: 'text_delta', text }));
  const pieces = JSON_PIECES.map((piece) => ({ type: 'input_json_delta', partial_json: piece }));
  return anthropicMessage(
    `msg_${turn}`,
    turn === 0 ? 'tool_use' : 'end_turn',
    ...anthropicBlock(0, { type: 'text', text: '' }, ...texts),
    ...(turn === 0
      ? anthropicBlock(1, { type: 'tool_use', id: 'c1', name: 'weather', input: {} }, ...pieces)
      : []),
  );
}

export function geminiChunk(parts: object[], candidate: object = {}): any {
  return { candidates: [{ content: { role: 'model', parts }, ...candidate }] };
}

export function geminiTurn(turn: number): any[] {
  const last = turn === 0 ? { functionCall: { id: 'c1', name: 'weather', args: CITY } } : { text: '' };
  const usageMetadata = {
    promptTokenCount: 3,
    candidatesTokenCount: 5,
    thoughtsTokenCount: 2,
    totalTokenCount: 10,
  };
  return [
    ...textsOf(turn).map((text) => geminiChunk([{ text }])),
    { ...geminiChunk([last], { finishReason: 'STOP' }), usageMetadata },
  ].map((chunk) => ({ ...chunk, responseId: `r${turn}` }));
}

export function interactionTurn(turn: number): any[] {
  const step = (index: number, opening: object, ...deltas: object[]) => [
    { event_type: 'step.start', index, step: opening },
    ...deltas.map((delta) => ({ event_type: 'step.delta', index, delta })),
    { event_type: 'step.stop', index },
  ];
  const call = { type: 'function_call', id: 'c1', name: 'weather', arguments: {} };
  const pieces = JSON_PIECES.map((piece) => ({ type: 'arguments_delta', arguments: piece }));
  const usage = { total_input_tokens: 3, total_output_tokens: 7, total_tokens: 10 };
  return [
    { event_type: 'interaction.created', interaction: { id: `i${turn}`, status: 'in_progress' } },
    ...step(0, { type: 'model_output' }, ...textsOf(turn).map((text) => ({ type: 'text', text }))),
    ...(turn === 0 ? step(1, call, ...pieces) : []),
    {
      event_type: 'interaction.completed',
      interaction: { id: `i${turn}`, status: turn === 0 ? 'requires_action' : 'completed', usage },
    },
  ];
}

export function bedrockTurn(turn: number): any[] {
  const calling = [
    { contentBlockStart: { contentBlockIndex: 1, start: { toolUse: { toolUseId: 'c1', name: 'weather' } } } },
    ...JSON_PIECES.map((input) => ({
      contentBlockDelta: { contentBlockIndex: 1, delta: { toolUse: { input } } },
    })),
    { contentBlockStop: { contentBlockIndex: 1 } },
  ];
  return [
    { messageStart: { role: 'assistant' } },
    ...textsOf(turn).map((text) => ({ contentBlockDelta: { contentBlockIndex: 0, delta: { text } } })),
    { contentBlockStop: { contentBlockIndex: 0 } },
    ...(turn === 0 ? calling : []),
    { messageStop: { stopReason: turn === 0 ? 'tool_use' : 'end_turn' } },
    { metadata: { usage: { inputTokens: 3, outputTokens: 7, totalTokens: 10 }, metrics: { latencyMs: 1 } } },
  ];
}

const codec = new EventStreamCodec(
  (bytes) => Buffer.from(bytes).toString(),
  (text) => Buffer.from(text),
);

/** Bedrock's events in AWS's binary framing. */
export function frames(...events: object[]): Buffer {
  const header = (value: string) => ({ type: 'string', value }) as const;
  return Buffer.concat(
    events.flatMap(Object.entries).map(([name, payload]) => {
      const kind = name.endsWith('Exception') ? 'exception' : 'event';
      const headers = {
        ':message-type': header(kind),
        [`:${kind}-type`]: header(name),
        ':content-type': header('application/json'),
      };
      return codec.encode({ headers, body: Buffer.from(JSON.stringify(payload)) });
    }),
  );
}

export function ollamaTurn(turn: number): any[] {
  const chunk = (message: object, done = false) => ({
    model: 'm',
    message: { role: 'assistant', content: '', ...message },
    done,
  });
  return [
    ...textsOf(turn).map((content) => chunk({ content })),
    ...(turn === 0 ? [chunk({ tool_calls: [{ function: { name: 'weather', arguments: CITY } }] })] : []),
    { ...chunk({}, true), done_reason: 'stop', prompt_eval_count: 3, eval_count: 7 },
  ];
}
