import type { Mailbox } from '../../actors/mailbox.ts';
import { DeltaWriter } from '../../actors/publishing/delta-writer.ts';
import { EventWriter } from '../../actors/publishing/event-writer.ts';
import { contentOf } from '../../core/envelope.ts';
import { RingcastError } from '../../core/errors.ts';
import { ANY_DEPTH, checkedJson } from '../../core/json/field-reader.ts';
import { isUser, type Tenant } from '../../core/limits/shares.ts';
import { continuationOf, type Said } from '../../core/streams/continuation.ts';
import { statusAfter, type StreamEvent } from '../../core/streams/events.ts';
import { streamIdOf } from '../../core/streams/stream-data.ts';

/** What a pipe writes ahead of its body to continue a message. Ask before opening, which withdraws the log. */
export async function earlierEvents(
  { mailbox }: { readonly mailbox: Mailbox },
  topic: string,
  streamId: string | undefined,
  wish: boolean | undefined,
  by: Tenant | undefined,
): Promise<StreamEvent[]> {
  if (streamId === undefined || wish === false) return [];
  try {
    const log = await mailbox.askTopic({ ask: 'streamLog', topic, streamId, by });
    // A user may have taken the id first, and must not have a service repeat their words as its own.
    const trusted = log.map(contentOf).filter(({ sender }) => sender === by || !isUser(sender));
    return continuationOf(trusted, wish);
  } catch (error) {
    if (error instanceof RingcastError && error.code === 'not_found') return [];
    throw error;
  }
}

/** Earlier events as ASCII, for a backend to keep: the log that they came from may be lost. */
export function packEarlier(events: readonly StreamEvent[], streamId: string): string {
  if (events.length === 0) return '';
  const writer = new EventWriter(streamId, new DeltaWriter(streamId), ANY_DEPTH);
  const lines = events.map((event) => `${event.type} ${writer.dataOf(event)}`);
  return Buffer.from(lines.join('\n')).toString('base64url');
}

/** Checks each as a message that the backend might have published itself. */
export function unpackEarlier(packed: string, streamId: string, maxJsonDepth: number): StreamEvent[] {
  const lines = packed === '' ? [] : Buffer.from(packed, 'base64url').toString().split('\n');
  const messages = lines.map((line): Said => {
    const [type] = line.split(' ', 1) as [string];
    const data = checkedJson(Buffer.from(line.slice(type.length)), maxJsonDepth);
    if (streamIdOf(type, data) === streamId && statusAfter(type) === 'streaming') return { type, data };
    throw new RingcastError('invalid_request', '"resume" is not what "opened" gave for this stream');
  });
  return continuationOf(messages, true);
}
