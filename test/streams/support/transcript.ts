import assert from 'node:assert/strict';
import { statusAfter } from '../../../core/streams/events.ts';

/** What a reader makes of one stream's messages, from WebSocket frames or envelopes. It checks their order. */
export function transcript(messages: any[], streamId = 's') {
  const fresh = () => ({
    text: '',
    reasoning: '',
    inputs: {} as Record<string, string>,
    ending: undefined as string | undefined,
  });
  let state = fresh();
  messages
    .filter(({ data }) => data?.stream_id === streamId)
    .forEach((message, position) => {
      const { data, message_type: type = message.type } = message;
      assert.equal(type === 'stream.start', position === 0, 'stream.start comes first, and once');
      if (type === 'stream.reset') state = fresh();
      assert.equal(state.ending, undefined, `${type} follows an ending`);
      if (type === 'token') state.text += data.content;
      if (type === 'reasoning') state.reasoning += data.content;
      if (type === 'tool.start') state.inputs[data.call_id] = '';
      if (type === 'tool.input') state.inputs[data.call_id] += data.content;
      if (statusAfter(type) !== 'streaming') state.ending = type;
    });
  return state;
}

export function typesOf(messages: any[]): string[] {
  return messages.map((message) => message.message_type ?? message.type);
}

export function numberedTokens(count: number): string[] {
  return Array.from({ length: count }, (_, index) => ` w${index}`);
}
