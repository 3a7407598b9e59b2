import type { Mailbox } from '../../actors/mailbox.ts';
import { contentOf } from '../../core/envelope.ts';
import { RingcastError } from '../../core/errors.ts';
import { isUser, type Tenant } from '../../core/limits/shares.ts';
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
    const log = await mailbox.askTopic({ ask: 'streamLog', topic, streamId, by });
    // A user may have taken the id first, and must not have a service repeat their words as its own.
    const trusted = log.filter((message) => {
      const { sender } = contentOf(message);
      return sender === by || !isUser(sender);
    });
    return continuationOf(trusted, wish);
  } catch (error) {
    if (error instanceof RingcastError && error.code === 'not_found') return [];
    throw error;
  }
}
