import { type Failure, quote } from '../errors.ts';
import type { StreamTag } from '../message.ts';
import { isOpeningType, statusAfter, type StreamStatus } from './events.ts';
import { PIPE_PREFIX } from './producer-key.ts';

/** What the orderer of a topic must know of a stream to admit its messages. */
export interface Fence {
  status: StreamStatus;
  producer: string;
  /** Producers of earlier attempts, oldest first. */
  shutOut: string[];
}

export const MAX_SHUT_OUT = 32;

export type Admission = { readonly fence: Fence; readonly type: string } | Failure;

/**
 * Decides whether a message may enter a stream, and as what type: opening a known stream is a reset.
 * This is what makes an attempt end exactly once. `fence` is updated in place.
 */
export function admit(fence: Fence | undefined, type: string, { id, producer }: StreamTag): Admission {
  if (fence === undefined) {
    if (producer.startsWith(PIPE_PREFIX) && !isOpeningType(type) && type !== 'stream.error')
      return fenceFailure('lost', id);
    return { fence: { status: statusAfter(type), producer, shutOut: [] }, type };
  }
  if (fence.status === 'cancelled') return fenceFailure('cancelled', id);
  if (isOpeningType(type)) {
    fence.shutOut = [...fence.shutOut, fence.producer]
      .filter((key) => key !== producer && key !== '')
      .slice(-MAX_SHUT_OUT);
    fence.producer = producer;
    fence.status = 'streaming';
    return { fence, type: 'stream.reset' };
  }
  if (fence.shutOut.includes(producer)) return fenceFailure('superseded', id);
  if (fence.status !== 'streaming') return fenceFailure('ended', id);
  fence.status = statusAfter(type);
  return { fence, type };
}

export function fenceFailure(
  cause: 'lost' | 'cancelled' | 'superseded' | 'ended',
  streamId: string,
): Failure {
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
  }
}
