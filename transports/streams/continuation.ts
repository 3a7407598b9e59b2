import type { Mailbox } from '../../actors/mailbox.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Tenant } from '../../core/limits/shares.ts';
import { continuationOf } from '../../core/streams/continuation.ts';
import type { StreamEvent } from '../../core/streams/events.ts';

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
    return continuationOf(await mailbox.askTopic({ ask: 'streamLog', topic, streamId, by }), wish);
  } catch (error) {
    if (error instanceof RingcastError && error.code === 'not_found') return [];
    throw error;
  }
}
