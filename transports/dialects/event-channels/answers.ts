import { shared } from '../../../core/envelope.ts';
import { ANY_DEPTH, checkedJson } from '../../../core/json/field-reader.ts';
import { pick, RawJson } from '../../../core/json/members.ts';
import type { Tenant } from '../../../core/limits/shares.ts';
import { Table, type Tables } from '../../../core/limits/tables.ts';
import type { Message } from '../../../core/message.ts';
import { isOpeningType, statusAfter } from '../../../core/streams/events.ts';
import type { DialectEvent } from '../dialect-view.ts';
import { fieldsOf } from '../fields.ts';
import { bytesOf, ifSmall } from '../remembering.ts';
import { type Authorship, authorshipOf, isIntervention, senderField } from '../strangers.ts';
import { isRoom, REPORTED } from './channel.ts';
import { channelEvent } from './events.ts';

/** Their answer is a result, and no text to show as it comes. */
const MEDIA_JOBS: readonly unknown[] = ['image', 'video', 'audio'];

type Payload = readonly [type: string, fields: object];

interface Answer {
  /** Whether the reader has had chunks, and so waits for the one that is `done`. */
  hasChunks: boolean;
  isMedia: boolean;
  provider: unknown;
  author: Authorship;
}

/** Turns the streams of one reader's channels into events. */
export class Answers {
  readonly #reader: Tenant;
  readonly #open: Table<Answer>;

  constructor(tables: Tables) {
    this.#reader = tables.reader;
    this.#open = new Table(tables);
  }

  /** `mayBeKnown` if the reader may have had the stream's start on an earlier connection. */
  eventsOf(message: Message, streamId: string, mayBeKnown: (message: Message) => boolean): DialectEvent[] {
    const { type, topic } = message;
    const key = `${topic} ${streamId}`;
    const known = this.#open.get(key);
    const isPresumed = known === undefined && isIntervention(message) && mayBeKnown(message);
    const presumed = isPresumed ? { shownId: streamId, stranger: undefined } : undefined;
    const author = authorshipOf(message, this.#reader, known?.author ?? presumed);
    const isUpload = familyOf(topic, streamId) === 'upload';
    // A reader that resumes in the middle has had the chunks on an earlier connection.
    const answer =
      known?.author.shownId === author.shownId
        ? known
        : {
            hasChunks: !isUpload && (known ? false : type !== 'stream.start'),
            isMedia: isUpload,
            provider: undefined,
            author,
          };
    if (statusAfter(type) !== 'streaming') {
      this.#open.delete(key);
      return eventsFrom(message, author, endingOf(message, streamId, answer));
    }
    const opening = isOpeningType(type) ? begin(message, answer) : undefined;
    if (opening || answer !== known)
      this.#open.set(key, answer, bytesOf(answer.provider, author.shownId, author.stranger), author.stranger);
    if (opening) return eventsFrom(message, author, opening);
    if (type !== 'token' || answer.isMedia) return [];
    answer.hasChunks = true;
    return author.shownId === streamId ? plainChunkOf(message) : chunkOf(message, author);
  }
}

const plainChunkOf = shared((message) =>
  chunkOf(message, { shownId: message.streamId!, stranger: undefined }),
);

function chunkOf(message: Message, author: Authorship): DialectEvent[] {
  const { content: text, provider } = fieldsOf(message, 'content', 'provider');
  return eventsFrom(message, author, [
    ['ai_chat_chunk', { result: { streamId: author.shownId, text, done: false, provider } }],
  ]);
}

function begin(message: Message, answer: Answer): Payload[] {
  const { job, provider } = pick(fieldsOf(message, 'metadata').metadata, 'job', 'provider');
  const hadChunks = answer.hasChunks;
  answer.hasChunks = false;
  answer.isMedia ||= MEDIA_JOBS.includes(job);
  answer.provider = ifSmall(provider) ?? answer.provider;
  return hadChunks ? [['ai_chat_reset', { result: { streamId: answer.author.shownId } }]] : [];
}

function endingOf(message: Message, ownId: string, answer: Answer): Payload[] {
  const fields = fieldsOf(message, 'content', 'code', 'details', 'finish_reason', 'provider', 'message');
  const { content, code, details } = fields;
  if (code === REPORTED || fields.finish_reason === REPORTED) return [];
  const family = familyOf(message.topic, ownId);
  const streamId = answer.author.shownId;
  const provider = fields.provider ?? pick(details, 'provider').provider ?? answer.provider;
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

function eventsFrom(
  { timestamp, topic }: Message,
  { shownId, stranger }: Authorship,
  payloads: readonly Payload[],
): DialectEvent[] {
  return payloads.map(([type, fields]) =>
    channelEvent(type, timestamp, topic, { jobId: shownId, sender: senderField(stranger), ...fields }),
  );
}

/** A backend may answer a job with its result as a JSON object. */
function resultOf(text: unknown): object {
  if (typeof text !== 'string' || !text.trimStart().startsWith('{')) return { text };
  try {
    return new RawJson(checkedJson(Buffer.from(text.trim()), ANY_DEPTH));
  } catch {
    return { text };
  }
}
