import { setTimeout as sleep } from 'node:timers/promises';
import type { PubSub } from '@ringcast/client';
import { askModel, textOf } from './model.ts';

interface Job {
  id: string;
  topic: string;
  kind: string | undefined;
  prompt: string;
}

const STEP_MS = 300;

/** Works on a job that was answered with 202, and reports to its topic. Only a `text` job has real work. */
export async function runJob(ringcast: PubSub, { id: jobId, topic, kind, prompt }: Job): Promise<void> {
  const stop = new AbortController();
  const family = kind === 'upload' ? 'upload' : 'generation';
  const report = (stage: string, data: object) =>
    ringcast.publish(topic, { type: `${family}_${stage}`, data: { jobId, ...data } });

  async function writeText() {
    let text = '';
    await report('progress', { progress: 10, message: 'Asking the model' });
    for await (const piece of textOf(await askModel(prompt, stop.signal))) text += piece;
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
      result: await (kind === 'text' ? writeText() : playScript()),
    });
  } catch (error) {
    if (!stop.signal.aborted) await report('failed', { error: (error as Error).message });
  } finally {
    stop.abort();
  }
}
