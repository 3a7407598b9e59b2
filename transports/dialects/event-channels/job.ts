import type { Shard } from '../../../actors/shard.ts';
import { isRecord } from '../../../core/access/shape.ts';
import { draftOf, jsonBytes, type Message, SYSTEM_SENDER } from '../../../core/message.ts';
import { unfold } from '../../ingress/folding.ts';
import { announce } from '../../runs/announce.ts';
import type { Run } from '../../runs/run.ts';
import { fieldsOf } from '../dialect-view.ts';
import { isRoom, REPORTED } from './channel.ts';

/** Dispatches a run whose worker may, instead of streaming, publish the dialect's own events. Its last ends the run. */
export function dispatchJob(shard: Shard, run: Run, startedType?: string): void {
  let isQueued = false;
  run.dispatch({
    accepted(status) {
      isQueued = status === 202;
      if (isQueued || startedType === undefined) return;
      const draft = draftOf(
        run.topic,
        startedType,
        jsonBytes({ jobId: run.id, message: 'Started' }),
        SYSTEM_SENDER,
      );
      announce(shard, draft).catch((error) => run.fail(error));
    },
    message(message) {
      const event = unfold(message);
      const ending = event && event.streamId === undefined ? endingOf(event, run, isQueued) : undefined;
      if (ending === 'completed') run.end({ type: 'message.complete', finish_reason: REPORTED });
      if (ending === 'failed') run.fail({ code: REPORTED, message: 'The worker reported a failure' });
    },
  });
}

/** A room's events need not name their job, so there any reply that is whole ends the ones that are queued. */
function endingOf(message: Message, run: Run, isQueued: boolean): 'completed' | 'failed' | undefined {
  const { type } = message;
  const { jobId, result } = fieldsOf(message);
  if (jobId !== run.id && !(jobId === undefined && isQueued && isRoom(run.topic))) return undefined;
  if (/^(generation|upload|ai_chat)_failed$/.test(type)) return 'failed';
  const isLastChunk = type === 'ai_chat_chunk' && isRecord(result) && result.done === true;
  return isLastChunk || /^(generation_complete|upload_complete|ai_chat)$/.test(type)
    ? 'completed'
    : undefined;
}
