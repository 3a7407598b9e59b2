import { createHmac, timingSafeEqual } from 'node:crypto';
import type { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import type { Identity } from '../../core/access/identity.ts';
import { RingcastError } from '../../core/errors.ts';
import { ifUser } from '../../core/limits/shares.ts';
import { senderOf } from '../../core/message.ts';
import type { StreamEvent } from '../../core/streams/events.ts';
import { checkTopic } from '../../core/topic.ts';
import type { Context } from '../context.ts';
import { packEarlier, unpackEarlier } from '../streams/continuation.ts';
import { openPipe } from '../streams/open-pipe.ts';
import type { OpenFrame, Resume } from './frames.ts';

/** What an opening may have of metadata and earlier events together, so that it fits a frame with any token. */
const MAX_CARRIED_BYTES = 160 * 1024;
const BEGINNING_LOST: StreamEvent = {
  type: 'stream.error',
  code: 'unavailable',
  message: 'The message that this stream continues was lost with its log',
};

/**
 * Opens an attempt on a link, or takes it back. Whatever its return needs, and a host may have lost by then, is in
 * `resume`, for the backend to keep. `earlier` is to be written ahead of the body.
 */
export async function openAttempt(
  context: Context,
  identity: Identity,
  frame: OpenFrame,
): Promise<{ producer: StreamProducer; earlier: StreamEvent[]; resume: Resume }> {
  const { shard, settings } = context;
  const { topic, id, attempt, returning: isReturning = false, metadata = '' } = frame;
  const { maxJsonDepth, maxTopicLength } = shard.limits;
  checkTopic(topic, maxTopicLength);
  const pass = settings.passSecret && passOf(settings.passSecret, identity, frame);
  if (isReturning && identity.expiresAtMs <= shard.runtime.now())
    await requireBegun(context, identity, frame, pass);

  const kept = isReturning ? frame.resume?.earlier : undefined;
  const keptEvents = typeof kept === 'string' ? unpackEarlier(kept, id, maxJsonDepth) : undefined;
  // An attempt that has opened has had its way over earlier stops. Any that it finds now is meant for it.
  const options = kept === undefined ? frame : { ...frame, regenerate: false, continue: !keptEvents };
  const opened = await openPipe(shard, identity, topic, options, { attempt, isReturning });
  const { producer } = opened;
  const earlier = keptEvents ?? opened.earlier;
  const packed = typeof kept === 'string' ? kept : packEarlier(earlier, id);
  const fits = packed.length + Buffer.byteLength(metadata) <= MAX_CARRIED_BYTES || packed === '';
  const resume = { pass, earlier: fits ? packed : packed.length };
  const isLost = typeof kept === 'number' && kept !== packed.length;
  return { producer, earlier: isLost ? [BEGINNING_LOST] : earlier, resume };
}

/** An expired token goes on only with an attempt that a valid one began. */
async function requireBegun(
  { shard }: Context,
  identity: Identity,
  { topic, id, attempt, resume }: OpenFrame,
  pass: string | undefined,
): Promise<void> {
  const [shown, right] = [Buffer.from(resume?.pass ?? ''), Buffer.from(pass ?? '')];
  if (pass && shown.length === right.length && timingSafeEqual(shown, right)) return;
  const sender = senderOf(identity);
  const query = { topic, streamId: id, attempt, sender, by: ifUser(sender) };
  if (!(await shard.mailbox.askTopic({ ask: 'hasAttempt', ...query })))
    throw new RingcastError('invalid_token', 'The token was refused: it has expired');
}

/** What is signed is a JSON list, and so can never be the signed part of a token. */
function passOf(secret: string, identity: Identity, { topic, id, attempt }: OpenFrame): string {
  const claim = JSON.stringify([senderOf(identity), topic, id, attempt]);
  return createHmac('sha256', secret).update(claim).digest('base64url');
}
