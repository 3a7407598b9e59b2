import { isRecord } from '../../../core/access/shape.ts';
import type { Message } from '../../../core/message.ts';
import { isOpeningType, statusAfter } from '../../../core/streams/events.ts';
import { type DialectEvent, fieldsOf, ifSmall, shared } from '../dialect-view.ts';
import { isRoom, REPORTED } from './channel.ts';
import { channelEvent } from './events.ts';

/** Their answer is a result, and no text to show as it comes. */
const MEDIA_JOBS: readonly unknown[] = ['image', 'video', 'audio'];
/** Streams whose ending never came here, as after a gap, are forgotten oldest first. */
const MAX_OPEN = 1000;

type Payload = readonly [type: string, fields: object];

interface Answer {
  /** Whether the reader has had chunks, and so waits for the one that is `done`. */
  hasChunks: boolean;
  isMedia: boolean;
  provider: unknown;
}

/** Turns the streams of one reader's channels into events. */
export class Answers {
  readonly #open = new Map<string, Answer>();

  eventsOf(message: Message, streamId: string): DialectEvent[] {
    const { type, topic } = message;
    const key = `${topic} ${streamId}`;
    const isUpload = familyOf(topic, streamId) === 'upload';
    // A reader that resumes in the middle has had the chunks on an earlier connection.
    const answer = this.#open.get(key) ?? {
      hasChunks: type !== 'stream.start' && !isUpload,
      isMedia: isUpload,
      provider: undefined,
    };
    if (statusAfter(type) !== 'streaming') {
      this.#open.delete(key);
      return eventsFrom(message, endingOf(message, streamId, answer));
    }
    this.#open.set(key, answer);
    if (this.#open.size > MAX_OPEN) this.#open.delete(this.#open.keys().next().value!);
    if (isOpeningType(type)) return eventsFrom(message, begin(message, answer));
    if (type !== 'token' || answer.isMedia) return [];
    answer.hasChunks = true;
    return chunkOf(message);
  }
}

const chunkOf = shared((message) => {
  const { content: text, provider } = fieldsOf(message);
  return eventsFrom(message, [
    ['ai_chat_chunk', { result: { streamId: message.streamId, text, done: false, provider } }],
  ]);
});

function begin(message: Message, answer: Answer): Payload[] {
  const { metadata } = fieldsOf(message);
  const { job, provider } = isRecord(metadata) ? metadata : {};
  const hadChunks = answer.hasChunks;
  answer.hasChunks = false;
  answer.isMedia ||= MEDIA_JOBS.includes(job);
  answer.provider = ifSmall(provider) ?? answer.provider;
  return hadChunks ? [['ai_chat_reset', { result: { streamId: message.streamId } }]] : [];
}

function endingOf(message: Message, streamId: string, answer: Answer): Payload[] {
  const fields = fieldsOf(message);
  const { content, code, details } = fields;
  if (code === REPORTED || fields.finish_reason === REPORTED) return [];
  const family = familyOf(message.topic, streamId);
  const provider = fields.provider ?? (isRecord(details) ? details.provider : undefined) ?? answer.provider;
  const done: Payload[] = [['ai_chat_chunk', { result: { streamId, text: '', done: true, provider } }]];
  if (message.type !== 'message.complete') {
    const error = message.type === 'stream.error' ? fields.message : 'The job was cancelled';
    return [...(answer.hasChunks ? done : []), [`${family}_failed`, { error, code }]];
  }
  if (family !== 'ai_chat')
    return [
      ...(content && !answer.isMedia ? done : []),
      [`${family}_complete`, { progress: 100, result: resultOf(content) }],
    ];
  const timestamp = new Date(message.timestamp).toISOString();
  const result = { id: streamId, content, provider: provider ?? 'agent', timestamp };
  return content ? [...done, ['ai_chat', { result }]] : [];
}

function familyOf(topic: string, streamId: string): 'ai_chat' | 'upload' | 'generation' {
  return isRoom(topic) ? 'ai_chat' : streamId.startsWith('upload_') ? 'upload' : 'generation';
}

function eventsFrom({ streamId, timestamp, topic }: Message, payloads: readonly Payload[]): DialectEvent[] {
  return payloads.map(([type, fields]) =>
    channelEvent(type, timestamp, topic, { jobId: streamId, ...fields }),
  );
}

/** A backend may answer a job with its result as a JSON object. */
function resultOf(text: unknown): object {
  try {
    const result: unknown = JSON.parse(String(text));
    return isRecord(result) ? result : { text };
  } catch {
    return { text };
  }
}
