import type { StreamOutcome } from '../../actors/messages.ts';
import type { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import { outcomeOf } from '../../actors/topic/open-streams.ts';
import type { Identity } from '../../core/access/identity.ts';
import { entryOf } from '../../core/envelope.ts';
import { RingcastError } from '../../core/errors.ts';
import { ifUser } from '../../core/limits/shares.ts';
import { type Message, senderOf } from '../../core/message.ts';
import { statusAfter, type StreamEvent } from '../../core/streams/events.ts';
import { fenceFailure } from '../../core/streams/fence.ts';
import { refusalOf } from '../context.ts';
import { withAnswer } from '../streams/open-pipe.ts';
import type { OpenFrame, Resume } from './frames.ts';
import type { LinkedStream, StreamLink } from './linked-stream.ts';
import { LogSkipper } from './log-skipper.ts';
import { openAttempt } from './open-attempt.ts';

/** Opens a link's stream, or takes it up again. Resolves when the backend has had its last word of it. */
export function runAttempt(
  link: StreamLink,
  stream: LinkedStream,
  frame: OpenFrame,
  identity: Promise<Identity>,
): Promise<void> {
  // The frame may be large, so nothing that lasts as long as the stream may refer to it.
  return report(
    link,
    stream,
    frame.id,
    identity,
    identity.then((author) => carry(link, stream, frame, author)),
  );
}

async function report(
  link: StreamLink,
  stream: LinkedStream,
  id: string,
  identity: Promise<Identity>,
  carried: Promise<StreamOutcome>,
): Promise<void> {
  const { context } = link;
  const { ref } = stream;
  try {
    const outcome = await carried;
    const author = await identity;
    const { topic, isInterruption, ...fields } = outcome;
    if (outcome.status === 'superseded') throw RingcastError.from(fenceFailure('superseded', id));
    if (isInterruption) throw new RingcastError('unavailable', outcome.message!, 0);
    const ended = JSON.stringify({ type: 'ended', ref, ...fields });
    link.sendLarge(await withAnswer(context.shard, outcome, ended, ifUser(senderOf(author))));
  } catch (thrown) {
    if (!stream.isLeft) link.send({ type: 'refused', ref, ...refusalOf(context, thrown).toJSON() });
  }
}

async function carry(
  link: StreamLink,
  stream: LinkedStream,
  frame: OpenFrame,
  identity: Identity,
): Promise<StreamOutcome> {
  const { shard } = link.context;
  const { topic, id, returning: isReturning = false } = frame;
  const readLog = (ask: 'streamLog' | 'pipedLog'): Promise<Message[]> =>
    shard.mailbox.askTopic({ ask, topic, streamId: id, by: ifUser(senderOf(identity)) });
  let producer: StreamProducer;
  let earlier: StreamEvent[];
  let resume: Resume;
  try {
    ({ producer, earlier, resume } = await openAttempt(link.context, identity, frame));
  } catch (error) {
    const { code } = error as RingcastError;
    if (!isReturning || (code !== 'stream_ended' && code !== 'stream_cancelled')) throw error;
    const last = (await readLog('streamLog').catch(() => [])).at(-1);
    if (last !== undefined && statusAfter(last.type) !== 'streaming')
      return outcomeOf(entryOf(last).draft, id);
    if (code === 'stream_ended') throw error;
    return { topic, stream_id: id, status: 'cancelled' };
  }
  // The opening has shut out the earlier connection, so the log is now all that it wrote.
  const log = isReturning
    ? await readLog('pipedLog').catch(() => producer.leave("The stream's log could not be read"))
    : [];
  if (log === undefined) return producer.outcome;
  const sink = isReturning ? new LogSkipper(log, producer) : producer;
  // Even if the link is gone: the opening has withdrawn these, and nobody else has them.
  for (const event of earlier) sink.write(event);
  if (stream.isLeft) {
    producer.leave();
    return producer.outcome;
  }
  link.send({
    type: 'opened',
    ref: stream.ref,
    stream_id: id,
    grace_ms: shard.limits.streamResumeGraceMs,
    resume,
  });
  stream.begin(producer, sink);
  return producer.outcome;
}
