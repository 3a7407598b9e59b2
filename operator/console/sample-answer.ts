import { setTimeout as sleep } from 'node:timers/promises';
import type { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import type { StreamEvent } from '../../core/streams/events.ts';

export const SAMPLE_TEXT = `This answer is scripted, but it travels the way a model's does: the server publishes it piece by piece into one topic, and every subscriber gets each piece as it comes.

Reload the page now. The producer does not notice, because it writes to the topic and not to your connection. When the page is back, everything you missed arrives merged into one message, and the live pieces carry on from the next offset. Nothing is lost, and nothing comes twice.

Open a second tab, or drop the connection, and the same thing happens. A reader who joins late gets the answer from its first word. One who comes back gets only what it lacks.

Press stop, in either tab, and the answer ends for everyone. The producer learns of it at once, so a backend can abort its call to the model and stop paying for tokens that nobody will read.

If you let it run, it ends like this, with the whole text kept in history as a single entry.`;

const PROMPT = 'What happens if I reload the page in the middle of an answer?';

export const SAMPLE_METADATA = Buffer.from(JSON.stringify({ scripted: true, prompt: PROMPT }));

const EVENTS: StreamEvent[] = [
  ...SAMPLE_TEXT.match(/\s*\S+/g)!.map((content): StreamEvent => ({ type: 'token', content })),
  { type: 'message.complete', finish_reason: 'stop' },
];

/** Writes the sample a word at a time, until it is done or the stream has ended some other way. */
export async function playSample(producer: StreamProducer, intervalMs: number): Promise<void> {
  let over = false;
  void producer.outcome.then(() => (over = true));
  for (const event of EVENTS) {
    // A sample must not keep a stopped server's process alive.
    await sleep(intervalMs, undefined, { ref: false });
    await producer.room();
    if (over) return;
    producer.write(event);
  }
}
