import type { Message, Stream, Untyped } from '@ringcast/client';

export interface Job<Result = Untyped> {
  jobId?: string;
  status: 'idle' | 'pending' | 'running' | 'complete' | 'failed' | 'cancelled';
  /** From 0 to 100. */
  progress: number;
  /** What a text job has written so far. */
  text: string;
  message?: string;
  bytesUploaded?: number;
  result?: Result;
  error?: string;
}

/** A job's events can come before the answer that names it, so the user's recent jobs are all followed. */
const MAX_JOBS = 100;

export const PENDING: Job = { status: 'pending', progress: 0, text: '' };

function withChange(jobs: Job[], jobId: string, change: (job: Job) => Partial<Job>): Job[] {
  const job = jobs.find((each) => each.jobId === jobId) ?? { ...PENDING, jobId };
  const next: Job = { ...job, status: 'running', ...change(job) };
  const hasEnded = job.status !== 'pending' && job.status !== 'running';
  return hasEnded ? jobs : [...jobs.filter((each) => each !== job), next].slice(-MAX_JOBS);
}

const completed = (result: unknown): Partial<Job> => ({ status: 'complete', progress: 100, result });

export function applyJobEvent(jobs: Job[], { type, data }: Message): Job[] {
  const stage = /^(?:generation|upload)_(started|progress|complete|failed)$|^ai_chat_chunk$/.exec(type);
  if (!stage || typeof data?.jobId !== 'string') return jobs;
  return withChange(jobs, data.jobId, (job) => {
    const {
      progress = job.progress,
      message = job.message,
      bytesUploaded = job.bytesUploaded,
      result,
      error,
    } = data;
    if (stage[1] === 'complete') return { message, ...completed(result) };
    if (stage[1] === 'failed') return { status: 'failed', error };
    if (stage[1]) return { progress, message, bytesUploaded };
    const text = job.text + (result?.text ?? '');
    return { text, ...(result?.done && completed({ text })) };
  });
}

export function applyJobStream(jobs: Job[], { id, status, text, error, finishReason }: Stream): Job[] {
  // The job was left to a worker, which publishes its own ending.
  if (finishReason === 'reported' || error?.code === 'reported') return jobs;
  return withChange(jobs, id, (job) => {
    if (status === 'streaming') return { text, status: text ? 'running' : job.status };
    if (status === 'completed') return { text: text || job.text, ...completed({ text: text || job.text }) };
    return { status, error: error?.message };
  });
}
