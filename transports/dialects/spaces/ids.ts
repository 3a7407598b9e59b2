import { createHash } from 'node:crypto';
import { decodeTime } from 'ulid';
import { RingcastError } from '../../../core/errors.ts';
import { AGENT_PREFIX } from '../../../core/message.ts';
import { topicSegment } from '../../../core/topic.ts';
import { ulidOfRun } from '../../runs/runs.ts';

const MAX_SPACE_SEGMENT_LENGTH = 64;
const MAX_STREAM_ID_LENGTH = 128;

export const SEND_MESSAGE = 'send_message';
/** Ends the stream of a call whose failure has been told already. */
export const TOOL_FAILED = 'tool_failed';

export function spaceTopic(spaceId: string): string {
  return `space.${topicSegment(spaceId)}`;
}

/** Where the agents' whole output goes. No user may read it. */
export function privateTopic(spaceId: string): string {
  return `space-runs.${topicSegment(spaceId)}`;
}

/** A run's id names its space, so that any host finds the run with nothing stored. */
export function newRunId(ulid: string, spaceId: string): string {
  const segment = topicSegment(spaceId);
  if (segment.length <= MAX_SPACE_SEGMENT_LENGTH) return `run_${ulid}_${segment}`;
  throw new RingcastError(
    'invalid_request',
    `Runs need a space id of at most ${MAX_SPACE_SEGMENT_LENGTH} characters in its segment form`,
  );
}

/** Absent for an id that this server did not make. */
export function parseRunId(runId: string): { segment: string; startedAt: number } | undefined {
  const ulid = ulidOfRun(runId);
  const prefix = `run_${ulid}_`;
  return ulid && runId.startsWith(prefix)
    ? { segment: runId.slice(prefix.length), startedAt: decodeTime(ulid) }
    : undefined;
}

/** Made of the run's id and the call's, so that a backend can name it in a message of its own. */
export function streamIdOf(runId: string, callId: string): string {
  const plain = `${runId}:${callId}`;
  if (plain.length <= MAX_STREAM_ID_LENGTH && /^[\w.:-]+$/.test(callId)) return plain;
  return `${runId}:${createHash('sha256').update(callId).digest('hex').slice(0, 24)}`;
}

/** The sender of an agent's streams. */
export function senderIdOf(agentEntityId: string): string {
  return AGENT_PREFIX + agentEntityId;
}

export function agentOfSender(senderId: string): string | undefined {
  return senderId.startsWith(AGENT_PREFIX) ? senderId.slice(AGENT_PREFIX.length) : undefined;
}
