import { type Failure, quote } from '../errors.ts';
import type { StreamTag } from '../message.ts';
import { isOpeningType, statusAfter, type StreamStatus } from './events.ts';

/** What the orderer of a topic must know of a stream to admit its messages. */
export interface Gate {
  status: StreamStatus;
  producer: string;
  /** Producers of earlier attempts, oldest first. */
  shutOut: string[];
}

export const MAX_SHUT_OUT = 32;
/** How the producer key of a piped stream begins. Such a producer always opens before it writes. */
export const PIPE_PREFIX = 'pipe:';

export type Admission = { readonly gate: Gate; readonly type: string } | Failure;

/**
 * Decides whether a message may enter a stream, and as what type: opening a known stream is a reset.
 * This is what makes an attempt end exactly once. `gate` is updated in place.
 */
export function admit(gate: Gate | undefined, type: string, { id, producer }: StreamTag): Admission {
  if (gate === undefined) {
    if (producer.startsWith(PIPE_PREFIX) && !isOpeningType(type) && type !== 'stream.error')
      return gateFailure('lost', id);
    return { gate: { status: statusAfter(type), producer, shutOut: [] }, type };
  }
  if (gate.status === 'cancelled') return gateFailure('cancelled', id);
  if (isOpeningType(type)) {
    gate.shutOut = [...gate.shutOut, gate.producer]
      .filter((key) => key !== producer && key !== '')
      .slice(-MAX_SHUT_OUT);
    gate.producer = producer;
    gate.status = 'streaming';
    return { gate, type: 'stream.reset' };
  }
  if (gate.shutOut.includes(producer)) return gateFailure('superseded', id);
  if (gate.status !== 'streaming') return gateFailure('ended', id);
  gate.status = statusAfter(type);
  return { gate, type };
}

export function gateFailure(cause: 'lost' | 'cancelled' | 'superseded' | 'ended', streamId: string): Failure {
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
