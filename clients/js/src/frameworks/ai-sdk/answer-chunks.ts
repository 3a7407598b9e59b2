import { getToolName, isToolUIPart, type UIMessage, type UIMessageChunk } from 'ai';
import type { Frame, Untyped } from '../../protocol.ts';
import type { PubSub } from '../../pubsub.ts';
import { streamEvents, type Framework } from '../stream-events.ts';
import type { Turn } from './turn.ts';

const DONE = '[DONE]';
const INTERRUPTIONS: Record<string, string | undefined> = { abort: 'stopped', error: 'failed' };
const AI_SDK: Framework = {
  route: 'ai-sdk',
  errorOf: (chunk) => (chunk.type === 'error' ? chunk.errorText : undefined),
  isLast: ({ type }) => type === DONE || type === 'error',
};

/** A turn's answer as every reader gets it: the tabs that show it, and the backend that saves it. */
export function readAnswer(client: PubSub, topic: string, turn: Turn, signal: AbortSignal) {
  return answerChunks(streamEvents(client, AI_SDK, { topic, id: turn.streamId }, signal), turn);
}

/** Gives the message its id, and marks one that was cut short, so that it never passes for whole once saved. */
export async function* answerChunks(
  chunks: AsyncIterable<Frame> | Iterable<Frame>,
  { answerId, message }: Turn,
): AsyncGenerator<UIMessageChunk, void> {
  const mark = (interrupted: string | null): UIMessageChunk => ({
    type: 'message-metadata',
    messageMetadata: { interrupted },
  });
  if (message?.id === answerId && (message.metadata as Untyped)?.interrupted) yield mark(null);
  for await (const chunk of chunks) {
    const interruption = INTERRUPTIONS[chunk.type];
    if (interruption) yield mark(interruption);
    if (chunk.type === 'start') yield { ...chunk, type: 'start', messageId: answerId };
    else if (chunk.type !== DONE) yield chunk as UIMessageChunk;
  }
}

/** Chunks that build a message anew, for a reader that cannot be handed the message itself. */
export function* chunksOf({ id, metadata, parts }: UIMessage): Generator<Frame> {
  yield { type: 'start', messageId: id, messageMetadata: metadata };
  for (const part of parts) {
    if (part.type === 'step-start') yield { type: 'start-step' };
    else if (isToolUIPart(part)) yield* toolChunks(part, getToolName(part));
    else if (part.type === 'text' || part.type === 'reasoning') {
      const { type, text, state, ...fields } = part;
      const id = (fields as Untyped).id ?? type;
      yield { ...fields, type: `${type}-start`, id };
      yield { type: `${type}-delta`, id, delta: text };
      if (state !== 'streaming') yield { ...fields, type: `${type}-end`, id };
    } else yield part;
  }
}

function* toolChunks(part: Frame, toolName: string): Generator<Frame> {
  const { type, state, approval, callProviderMetadata, resultProviderMetadata, ...fields } = part;
  const call = { ...fields, toolName, dynamic: type === 'dynamic-tool' };
  yield { ...call, type: 'tool-input-available', providerMetadata: callProviderMetadata };
  if (approval) {
    const { id: approvalId, descriptor: approvalDescriptor, requestReason: reason } = approval;
    yield { ...call, ...approval, type: 'tool-approval-request', approvalId, approvalDescriptor, reason };
    if ('approved' in approval) yield { ...approval, type: 'tool-approval-response', approvalId };
  }
  if (state.startsWith('output-'))
    yield { ...call, type: `tool-${state}`, providerMetadata: resultProviderMetadata };
}
