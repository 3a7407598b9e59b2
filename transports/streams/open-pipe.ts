import type { StreamOutcome } from '../../actors/messages.ts';
import { Publisher } from '../../actors/publishing/publisher.ts';
import { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import { requireAccess } from '../../actors/readable-topics.ts';
import type { Shard } from '../../actors/shard.ts';
import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import { checkedJson } from '../../core/json/field-reader.ts';
import { OPEN_OBJECT } from '../../core/json/scanner.ts';
import { ifUser, type Tenant } from '../../core/limits/shares.ts';
import { senderOf } from '../../core/message.ts';
import type { StreamEvent } from '../../core/streams/events.ts';
import type { Resumable } from '../../core/streams/producer-key.ts';
import { checkTopic } from '../../core/topic.ts';
import { FORMAT_NAMES, type FormatName, StreamDecoder } from '../../formats/decoder.ts';
import { withEnvelopes } from '../schema/envelope-list.ts';
import { BOOLEAN, STRING } from '../schema/shapes.ts';
import { earlierEvents } from './continuation.ts';

/** How a piped stream is opened, by POST or on a link. */
export const PIPE_OPTIONS = {
  id: { ...STRING, description: 'Generated when absent. A known id starts a new attempt.' },
  metadata: { ...STRING, description: 'A JSON object for stream.start' },
  cancel_unwatched: {
    type: 'number',
    minimum: 0,
    maximum: 86_400,
    description: 'Cancel after this many seconds with no subscriber',
  },
  continue: {
    ...BOOLEAN,
    description: 'Add to the message that has this id. By default, only if it awaits an approval.',
  },
  regenerate: { ...BOOLEAN, description: 'Start a new attempt even if the last was stopped' },
};

export interface PipeOptions {
  readonly id?: string | undefined;
  readonly metadata?: string | undefined;
  readonly cancel_unwatched?: number | undefined;
  readonly continue?: boolean | undefined;
  readonly regenerate?: boolean | undefined;
}

/** What is known of the provider's response. */
export const SOURCE_OPTIONS = {
  format: { ...STRING, description: `One of ${FORMAT_NAMES.join(', ')}. Detected when absent.` },
  status: { type: 'integer', minimum: 100, maximum: 599, description: "The provider's HTTP status" },
  content_type: { ...STRING, description: "The provider's Content-Type" },
  single: {
    ...BOOLEAN,
    description: "The body is one response, and may stay open after its format's ending",
  },
};

export interface SourceOptions {
  readonly format?: string | undefined;
  readonly status?: number | undefined;
  readonly content_type?: string | undefined;
  readonly single?: boolean | undefined;
}

/** Checks the rules and the rate limit, and opens an attempt. `earlier` is to be written ahead of the body. */
export async function openPipe(
  shard: Shard,
  identity: Identity,
  topic: string,
  options: PipeOptions,
  resumable?: Resumable,
): Promise<{ producer: StreamProducer; earlier: StreamEvent[] }> {
  checkTopic(topic, shard.limits.maxTopicLength);
  const metadata =
    options.metadata === undefined ? undefined : metadataOf(options.metadata, shard.limits.maxJsonDepth);
  await requireAccess(shard, identity, 'publish', topic);
  // After a break, all of a backend's streams come back at once.
  if (!(resumable?.isReturning && identity.kind === 'service'))
    new Publisher(shard, identity).spend('publish');
  const earlier = await earlierEvents(
    shard,
    topic,
    options.id,
    options.continue ?? (options.regenerate ? false : undefined),
    ifUser(senderOf(identity)),
  );
  // A revocation or a reload ends only the pipes that are open, and this one may have waited for its turn.
  if (options.id !== undefined) await requireAccess(shard, identity, 'publish', topic);
  const producer = await StreamProducer.open(shard, {
    topic,
    streamId: options.id,
    identity,
    metadata,
    cancelUnwatchedMs: Math.ceil((options.cancel_unwatched ?? 0) * 1000),
    regenerate: options.regenerate,
    resumable,
  });
  return { producer, earlier };
}

/** `ownType` is the `Content-Type` of the request that carries the body. */
export function decoderFor(
  { limits }: Pick<Shard, 'limits'>,
  { format, status, content_type: contentType, single }: SourceOptions,
  ownType?: string,
): StreamDecoder {
  return new StreamDecoder({
    format: formatOf(format),
    status: status ?? (contentType === undefined ? undefined : 200),
    contentType: contentType ?? ownType,
    single,
    idleTimeoutMs: limits.streamIdleTimeoutMs,
  });
}

/** Adds the stream's messages to the JSON text of its outcome, unless they are no longer kept. */
export function withAnswer(
  { mailbox }: Shard,
  { topic, stream_id: streamId }: StreamOutcome,
  json: string,
  by?: Tenant,
): Promise<string | Buffer> {
  return mailbox.askTopic({ ask: 'streamLog', topic, streamId, by }).then(
    (messages) => withEnvelopes(json, 'messages', messages),
    () => json,
  );
}

function formatOf(name: string | undefined): FormatName | undefined {
  const format = FORMAT_NAMES.find((known) => known === name);
  if (format === name) return format;
  throw new RingcastError('invalid_request', `"format" must be one of ${FORMAT_NAMES.join(', ')}`);
}

function metadataOf(json: string, maxDepth: number): Buffer {
  const bytes = Buffer.from(json.trim());
  try {
    if (bytes[0] === OPEN_OBJECT) return checkedJson(bytes, maxDepth - 1);
  } catch (error) {
    throw new RingcastError(
      'invalid_request',
      `"metadata" must be a JSON object: ${(error as Error).message}`,
    );
  }
  throw new RingcastError('invalid_request', '"metadata" must be a JSON object');
}
