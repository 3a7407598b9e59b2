import type { Untyped } from '../protocol.ts';
import type { Rest } from '../rest.ts';
import { onAbort } from '../timing.ts';
import { topicPath } from '../topic.ts';
import type { Attempt } from './attempt.ts';

const FIRST_CHUNK_WAIT_MS = 50;
const BYTE_ORDER_MARK = new Uint8Array([0xef, 0xbb, 0xbf]);

/** Sends an attempt as the body of one request, where there is no WebSocket. It ends with that request. */
export async function post(rest: Rest, attempt: Attempt): Promise<Untyped> {
  const stop = new AbortController();
  const release = onAbort(attempt.options.signal, () => stop.abort());
  const change = () => new Promise<void>((resolve) => (attempt.onChange = resolve));
  let primer: ReturnType<typeof setTimeout> | undefined;
  let sentBytes = 0;
  try {
    // The provider's status goes in the URL.
    while (!attempt.response && !attempt.ending) await change();
    const body = new ReadableStream({
      start(controller) {
        // fetch holds the headers back until there is a body. This opens the stream, so that it can be stopped.
        primer = setTimeout(() => controller.enqueue(BYTE_ORDER_MARK), FIRST_CHUNK_WAIT_MS);
      },
      async pull(controller) {
        while (sentBytes === attempt.body.length && !attempt.ending) await change();
        if (stop.signal.aborted) return;
        if (sentBytes < attempt.body.length) {
          clearTimeout(primer);
          const bytes = attempt.body.read(sentBytes);
          controller.enqueue(bytes);
          attempt.setSent((sentBytes += bytes.length), false);
        } else if (attempt.ending === 'end') {
          clearTimeout(primer);
          controller.close();
        } else {
          // What the provider did say has time to leave, and readers get their ending.
          setTimeout(() => stop.abort(), 2 * FIRST_CHUNK_WAIT_MS);
          await new Promise(() => {});
        }
      },
      cancel: () => clearTimeout(primer),
    });
    // A body cannot be sent twice, so a token that may have expired is replaced beforehand.
    rest.credentials.expire();
    const metadata = JSON.stringify(attempt.fields.metadata);
    const query = { ...attempt.fields, ...attempt.response, metadata, messages: 'true' };
    const init = { method: 'POST', body, duplex: 'half', redirect: 'error', signal: stop.signal } as const;
    return await (await rest.open(`${topicPath(attempt.topic)}/streams`, init, query)).json();
  } finally {
    clearTimeout(primer);
    release();
    stop.abort();
  }
}
