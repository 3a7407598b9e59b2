import { topicSegment, type Untyped } from '@ringcast/client';
import { useCallback, useRef, useState } from 'react';
import { PENDING, applyJobEvent, applyJobStream, type Job } from './job.ts';
import { useRingcast } from '../provider.ts';
import { useWatch } from '../use-watch.ts';

export interface JobOptions {
  userId: string;
  /** The server's route that `start` posts to, such as `/api/generate/image`. */
  endpoint?: string;
  /** A job begun elsewhere, or before a reload, to show until `start` is called. */
  jobId?: string;
}

export interface JobResult<Result = Untyped> extends Job<Result> {
  /** Resolves to the job's id. A refusal shows as `failed`, and resolves to nothing. */
  start(body?: object): Promise<string | undefined>;
  cancel(): Promise<void>;
}

const NO_JOBS: Job[] = [];

/** Starts a job of the event-channels dialect, and follows its progress. */
export function useJob<Result = Untyped>({ userId, endpoint, jobId }: JobOptions): JobResult<Result> {
  const client = useRingcast();
  // The replay covers a job that starts before the subscription does.
  const [jobs, { error }] = useWatch(
    `user.${topicSegment(userId)}.channel`,
    { since: 0, presence: false },
    NO_JOBS,
    (update) => ({
      onMessage: (message) => {
        const { type, id } = message.sender;
        if (type !== 'user' || id === userId) update((earlier) => applyJobEvent(earlier, message));
      },
      onStream: (stream) => update((earlier) => applyJobStream(earlier, stream)),
    }),
  );
  const owner = JSON.stringify([userId, jobId]);
  const [started, setStarted] = useState<{ owner: string; job: Job }>();
  const latestStart = useRef<{ owner: string; answer: Promise<{ jobId: string }> }>(undefined);

  const start = useCallback(
    async (body: object = {}) => {
      if (!endpoint) throw new Error('useJob needs an endpoint to start a job');
      const answer = client.request('POST', endpoint, { body, retry: false });
      latestStart.current = { owner, answer };
      setStarted({ owner, job: PENDING });
      const job = await answer.then(
        (accepted): Job => ({ ...PENDING, jobId: accepted.jobId }),
        (refusal): Job => ({ ...PENDING, status: 'failed', error: refusal.message }),
      );
      if (latestStart.current.answer === answer) setStarted({ owner, job });
      return job.jobId;
    },
    [client, endpoint, owner],
  );
  const cancel = useCallback(async () => {
    const own = latestStart.current?.owner === owner ? latestStart.current.answer : undefined;
    const id = own ? (await own.catch(() => undefined))?.jobId : jobId;
    if (id) await client.request('DELETE', `/api/jobs/${encodeURIComponent(id)}`);
  }, [client, owner]);

  const asked: Job =
    started?.owner === owner ? started.job : { ...PENDING, jobId, status: jobId ? 'pending' : 'idle' };
  const job = jobs.find((each) => each.jobId === asked.jobId) ?? asked;
  return { ...job, ...(error && { status: 'failed', error: error.message }), start, cancel };
}
