import { setTimeout as sleep } from 'node:timers/promises';
import type { PubSub } from '@ringcast/client';
import type { Run } from './agent.ts';
import { textOf } from './model.ts';

const STEP_MS = 300;

/** Works on a job that was answered with 202, and reports to its topic. Only a `text` job has real work. */
export async function runJob(
  ringcast: PubSub,
  { run_id: jobId, topic, context }: Run,
  askModel: () => Promise<Response>,
  stop: AbortController,
): Promise<void> {
  const family = context?.job === 'upload' ? 'upload' : 'generation';
  const report = (stage: string, data: object) =>
    ringcast.publish(topic, { type: `${family}_${stage}`, data: { jobId, ...data } });

  async function writeText() {
    let text = '';
    await report('progress', { progress: 10, message: 'Asking the model' });
    for await (const piece of textOf(await askModel())) text += piece;
    return { text };
  }

  async function playScript() {
    for (const progress of [25, 50, 75]) {
      await report('progress', { progress, message: 'Scripted progress' });
      await sleep(STEP_MS, undefined, { signal: stop.signal });
    }
    return { scripted: true };
  }

  // The request is over, so a cancel arrives as a message of the topic.
  const filter = { types: ['stream.cancelled'], data: { stream_id: jobId } };
  ringcast.watch(topic, {
    since: 0,
    presence: false,
    filter,
    signal: stop.signal,
    onMessage: () => stop.abort(),
  });
  try {
    await report('started', { message: 'Started' });
    await report('complete', {
      progress: 100,
      result: await (context?.job === 'text' ? writeText() : playScript()),
    });
  } catch (error) {
    if (!stop.signal.aborted) await report('failed', { error: (error as Error).message });
  } finally {
    stop.abort();
  }
}
