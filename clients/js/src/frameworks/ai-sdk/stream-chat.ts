import { readUIMessageStream, type UIMessage, type UIMessageChunk } from 'ai';
import type { Frame } from '../../protocol.ts';
import type { PubSub } from '../../pubsub.ts';
import { chatTopic, type ChatTopicOption } from '../chat-topic.ts';
import { readableOf } from '../readable-stream.ts';
import { statusOf } from '../stream-events.ts';
import { announce, isOvertaken, wasRepeat, type Announcement } from './announcements.ts';
import { answerChunks, readAnswer } from './answer-chunks.ts';
import { turnOf, type ChatRequest, type Turn } from './turn.ts';

/** A UI message stream, or the result of `streamText` or of an agent's `stream`. */
type Answer =
  | ReadableStream<UIMessageChunk>
  | { toUIMessageStream(options: { sendSources: boolean }): ReadableStream<UIMessageChunk> };

export interface StreamChatOptions<Message extends UIMessage = UIMessage> extends ChatTopicOption {
  /** Calls the model. `signal` aborts when a reader presses Stop, and not when one leaves. */
  answer(request: { messages: Message[]; signal: AbortSignal }): Answer | PromiseLike<Answer>;
  /** Stores the whole chat: before the model is called, and again with as much of the answer as was shown. */
  save?(messages: Message[]): unknown;
  /** For platforms that freeze a function once it has responded: it is given the rest of the work. */
  waitUntil?(work: Promise<void>): void;
  /** What goes wrong after the response. `console.error` by default. */
  onError?(error: unknown): void;
}

/**
 * Answers a request of `RingcastChatTransport`. It responds once the turn is saved and announced: the answer goes
 * through the chat's topic, so it outlives the request. Check first that the user may write to `request.id`.
 */
export async function streamChat<Message extends UIMessage = UIMessage>(
  client: PubSub,
  request: ChatRequest<Message>,
  options: StreamChatOptions<Message>,
): Promise<Response> {
  const fault = faultIn(request);
  if (fault) return new Response(fault, { status: 400 });
  const topic = chatTopic(request.id, options);
  const turn = turnOf(request);
  const respond = (status: number) => Response.json({ streamId: turn.streamId }, { status });

  // Every tab that shows a message may ask to continue it, and its tools must run once.
  const mayRepeat = turn.continues !== undefined;
  if (mayRepeat && (await statusOf(client, { topic, id: turn.streamId }))) return respond(200);
  await options.save?.(request.messages);
  const announcement = await announce(client, topic, turn);
  if (mayRepeat && (await wasRepeat(client, topic, announcement))) return respond(200);

  const { onError = console.error } = options;
  const work = answerTurn(client, { topic, turn, announcement }, request.messages, { ...options, onError });
  const settled = work.catch(onError);
  options.waitUntil?.(settled);
  return respond(202);
}

function faultIn(request: ChatRequest | undefined): string | undefined {
  const isMessage = (message?: UIMessage) => typeof message?.id === 'string' && Array.isArray(message.parts);
  if (typeof request?.id !== 'string' || !request.id) return 'The body needs the id of a chat in "id"';
  if (!Array.isArray(request.messages) || !request.messages.every(isMessage))
    return '"messages" must be a list of UI messages, each with "id" and "parts"';
  if (typeof request.streamId !== 'string' || !/^\w[\w.:-]{0,127}$/.test(request.streamId))
    return 'The body needs a "streamId", as RingcastChatTransport sends it';
}

async function answerTurn<Message extends UIMessage>(
  client: PubSub,
  { topic, turn, announcement }: { topic: string; turn: Turn<Message>; announcement: Announcement },
  messages: Message[],
  { answer, save, onError }: StreamChatOptions<Message>,
): Promise<void> {
  const sent: Frame[] = [];
  async function source(signal: AbortSignal) {
    const result = await answer({ messages, signal });
    const chunks = 'toUIMessageStream' in result ? result.toUIMessageStream({ sendSources: true }) : result;
    return save ? chunks.pipeThrough(recorder(sent)) : chunks;
  }
  const outcome = await client.pipe(topic, source, { id: turn.streamId, format: 'ai-sdk' }).catch(onError);
  if (!save) return;
  // An answer that was cut short ends where the topic says, which may be before the last chunk that was sent.
  const shown =
    outcome?.status === 'completed'
      ? answerChunks(sent, turn)
      : readAnswer(client, topic, turn, new AbortController().signal);
  const message = await assemble(shown, turn, messages);
  if (await isOvertaken(client, topic, announcement)) return;
  const isNew = turn.continues === undefined;
  await save(isNew ? [...messages, message] : messages.map((old) => (old.id === message.id ? message : old)));
}

/** Keeps the chunks that pass, with each run of plain deltas as one: assembling copies the message for each. */
function recorder(sent: Frame[]): TransformStream<UIMessageChunk, UIMessageChunk> {
  return new TransformStream({
    transform(chunk, controller) {
      const last = sent.at(-1);
      const extendsLast = 'delta' in chunk && last?.type === chunk.type && last.id === chunk.id;
      if (extendsLast && !chunk.providerMetadata) last.delta += chunk.delta;
      else sent.push(JSON.parse(JSON.stringify(chunk)));
      controller.enqueue(chunk);
    },
  });
}

async function assemble<Message extends UIMessage>(
  chunks: AsyncIterable<UIMessageChunk>,
  { answerId, continues }: Turn,
  messages: Message[],
): Promise<Message> {
  // Read to the end first: `readUIMessageStream` ends quietly when its source throws.
  const whole: UIMessageChunk[] = [];
  for await (const chunk of chunks) whole.push(chunk);
  const continued = continues === undefined ? undefined : messages.find(({ id }) => id === answerId);
  let message = structuredClone(continued) ?? ({ id: answerId, role: 'assistant', parts: [] } as UIMessage);
  const stream = readableOf(whole.values());
  for await (const snapshot of readUIMessageStream({ message, stream })) message = snapshot;
  return message as Message;
}
