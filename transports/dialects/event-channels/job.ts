import type { Shard } from '../../../actors/shard.ts';
import { senderIn } from '../../../core/envelope.ts';
import { pick } from '../../../core/json/members.ts';
import { draftOf, isUser, jsonBytes, type Message, SYSTEM_SENDER } from '../../../core/message.ts';
import { unfold } from '../../ingress/folding.ts';
import { announce } from '../../runs/announce.ts';
import type { Run } from '../../runs/run.ts';
import { fieldsOf } from '../fields.ts';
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
      // A worker is a service. A user stops a run by the routes that ask for the right to.
      if (isUser(senderIn(message))) return;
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
  const { jobId, result } = fieldsOf(message, 'jobId', 'result');
  if (jobId !== run.id && !(jobId === undefined && isQueued && isRoom(run.topic))) return undefined;
  if (/^(generation|upload|ai_chat)_failed$/.test(type)) return 'failed';
  const isLastChunk = type === 'ai_chat_chunk' && pick(result, 'done').done === true;
  return isLastChunk || /^(generation_complete|upload_complete|ai_chat)$/.test(type)
    ? 'completed'
    : undefined;
}
