import { type Failure, quote } from '../errors.ts';
import { type Draft, draftOf, isUser, jsonBytes, type StreamTag, SYSTEM_SENDER } from '../message.ts';
import { isOpeningType, statusAfter, type StreamStatus } from './events.ts';
import { PIPE_PREFIX, resumableOf } from './producer-key.ts';
import { mayBeginAnswer, regenerates, withOwnMetadata } from './stream-data.ts';
import type { StreamLog } from './stream-log.ts';

/** What the orderer of a topic must know of a stream to admit its messages. redis/script/streams.lua agrees. */
export interface Fence {
  status: StreamStatus;
  /** The sender that began the attempt, or a service that has taken it from a user. No other user may write to it. */
  owner: string;
  producer: string;
  /** Earlier producers, oldest first. */
  shutOut: string[];
  /** It is a user's, and was cancelled by no right to cancel, which binds no service. */
  isGivenUp?: boolean;
  /** The attempt that a crash cut short. A stop that it finds on its return came after it. */
  cutAttempt?: string | undefined;
}

export const MAX_SHUT_OUT = 32;
/** How long a stop waits for a stream that has not opened yet. */
export const EARLY_STOP_MS = 60_000;
/** A stop up to this size counts against no share. A larger one is an entry like any other. */
export const MAX_STOP_BYTES = 1024;
/** What an opening becomes when its attempt goes on through a new connection. */
export const RESUME_TYPE = 'stream.resume';

export type Refusal = 'lost' | 'cancelled' | 'superseded' | 'ended' | 'foreign';
export type Admission = { readonly fence: Fence; readonly draft: Draft } | Failure;

/** Whether a message for a stream that has no fence is to be kept back, and follow the stream's first. */
export function isEarlyStop({ type, data }: Draft, { producer }: StreamTag): boolean {
  return type === 'stream.cancelled' && producer === '' && data.length <= MAX_STOP_BYTES;
}

/** Whether a service is writing to a user's stream, which is the service's from then on. */
export function takesFromUser(owner: string, { sender, stream }: Draft): boolean {
  return isUser(owner) && stream!.producer !== '' && !isUser(sender) && sender !== SYSTEM_SENDER;
}

/** Whether a message's producer may be beginning an answer with it, and not with an opening. */
export function mayOpenUnannounced(draft: Draft): boolean {
  return !draft.stream!.producer.startsWith(PIPE_PREFIX) && mayBeginAnswer(draft);
}

/** The reset that must go ahead of a service's message, or a user who took the id first would begin its answer. */
export function resetAhead(owner: string, draft: Draft): Draft | undefined {
  if (!takesFromUser(owner, draft) || !mayOpenUnannounced(draft)) return undefined;
  const { topic, sender, stream, ttl } = draft;
  return draftOf(topic, 'stream.reset', jsonBytes({ stream_id: stream!.id }), sender, { stream, ttl });
}

/**
 * Decides whether a message may enter a stream, and as what: opening a known stream is a reset.
 * This is what makes an attempt end exactly once. `fence` is updated in place.
 */
export function admit(fence: Fence | undefined, draft: Draft, { id, producer }: StreamTag): Admission {
  const { type, sender } = draft;
  const opens = isOpeningType(type);
  const takes = fence !== undefined && takesFromUser(fence.owner, draft);
  if ((!fence || takes) && producer.startsWith(PIPE_PREFIX) && !opens && type !== 'stream.error')
    return fenceFailure('lost', id);
  if (fence === undefined)
    return enter({ status: 'streaming', owner: sender, producer, shutOut: [] }, draft, producer);
  if (producer !== '' && sender !== fence.owner && isUser(sender)) return fenceFailure('foreign', id);
  const resumes = type === 'stream.start' && !takes && sharesAttempt(fence.producer, producer);
  // A pipe opens with `stream.start`. Its reset is part of its body, and may land after it has been replaced.
  const replaces = opens && !resumes && !(type === 'stream.reset' && producer.startsWith(PIPE_PREFIX));
  const refusal = replaces ? refusalToReplace(fence, draft, producer) : refusalToGoOn(fence, producer);
  if (refusal !== undefined) return fenceFailure(refusal, id);
  if (!opens && !takes) return enter(fence, draft, producer);

  fence.shutOut = [...fence.shutOut, fence.producer]
    .filter((key) => key !== producer && key !== '')
    .slice(-MAX_SHUT_OUT);
  fence.producer = producer;
  fence.owner = sender;
  if (!opens) return enter(fence, draft, producer);
  const data = takes ? withOwnMetadata(draft.data) : draft.data;
  return enter(fence, { ...draft, type: resumes ? RESUME_TYPE : 'stream.reset', data }, producer);
}

/** Stands in for an ended stream's fence that has been forgotten while history still has the stream. */
export function fenceFromLog(log: Pick<StreamLog, 'status' | 'owner' | 'producer'>): Fence {
  const { status, owner, producer } = log;
  return { status, owner, producer: '', shutOut: [], isGivenUp: isGivenUp(log, producer) };
}

/** The fence of a stream whose log lacks some of its attempt. That attempt can come back only as a new one. */
export function withoutAttempt(fence: Fence): Fence {
  const shutOut = fence.shutOut.filter((key) => !sharesAttempt(key, fence.producer));
  return {
    ...fence,
    producer: '',
    shutOut,
    cutAttempt: resumableOf(fence.producer)?.attempt ?? fence.cutAttempt,
  };
}

function enter(fence: Fence, draft: Draft, producer: string): Admission {
  fence.status = statusAfter(draft.type);
  fence.isGivenUp = isGivenUp(fence, producer);
  return { fence, draft };
}

function isGivenUp(
  { status, owner }: Pick<Fence, 'status' | 'owner'>,
  lastProducer: string | undefined,
): boolean {
  return status === 'cancelled' && lastProducer !== '' && isUser(owner);
}

function sharesAttempt(one: string, other: string): boolean {
  const attempt = resumableOf(one)?.attempt;
  return attempt !== undefined && attempt === resumableOf(other)?.attempt;
}

function refusalToGoOn({ status, shutOut }: Fence, producer: string): Refusal | undefined {
  if (status === 'cancelled') return 'cancelled';
  if (shutOut.includes(producer)) return 'superseded';
  return status === 'streaming' ? undefined : 'ended';
}

function refusalToReplace(fence: Fence, { sender, data }: Draft, producer: string): Refusal | undefined {
  const resumable = resumableOf(producer);
  // After a log was lost, attempts come back in any order, and only their ids say which replaced which.
  // A user's id says nothing to a service, since the user chose it.
  const rival = isUser(fence.owner) && !isUser(sender) ? undefined : resumableOf(fence.producer);
  const isOutdated =
    resumable?.isReturning &&
    (fence.shutOut.some((key) => sharesAttempt(key, producer)) || resumable.attempt < (rival?.attempt ?? ''));
  if (isOutdated && producer !== fence.producer) return 'superseded';
  const staysStopped = fence.status === 'cancelled' && !(fence.isGivenUp && !isUser(sender));
  const wasCut = resumable !== undefined && resumable.attempt === fence.cutAttempt;
  return staysStopped && (wasCut || !regenerates(data)) ? 'cancelled' : undefined;
}

export function fenceFailure(cause: Refusal, streamId: string): Failure {
  const stream = `Stream ${quote(streamId)}`;
  switch (cause) {
    case 'lost':
      return {
        code: 'unavailable',
        message: `${stream} is no longer known: its log was lost`,
        retry_after_ms: 1000,
      };
    case 'cancelled':
      return { code: 'stream_cancelled', message: `${stream} was cancelled` };
    case 'superseded':
      return { code: 'stream_superseded', message: `${stream} was taken over by a new attempt` };
    case 'ended':
      return { code: 'stream_ended', message: `${stream} has ended` };
    case 'foreign':
      return { code: 'forbidden', message: `${stream} belongs to another sender` };
  }
}
