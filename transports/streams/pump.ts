import { IncomingMessage } from 'node:http';
import { finished, type Readable } from 'node:stream';
import type { StreamOutcome } from '../../actors/messages.ts';
import type { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import type { StreamEvent } from '../../core/streams/events.ts';
import type { StreamDecoder } from '../../formats/decoder.ts';
import { BodyError } from '../../formats/limits.ts';
import { FastPath } from '../../formats/fast-path.ts';

/** A larger chunk is read only in its user's turn, or each of a user's pipes would get one in at once. */
const UNHELD_BYTES = 4096;

export const DISCONNECTED = {
  code: 'producer_disconnected',
  message: 'The producer disconnected before the stream ended',
};

/**
 * Relays a body into a stream as it arrives, pausing it while the topic's shard has no room.
 * Resolves as soon as the attempt has ended, whoever ended it; a source that has more to give is left
 * paused, for its owner to close. `breakage` is the stream's error if the source breaks off.
 * Rejects, after ending the stream, only for a fault of our own.
 */
export function pump(
  source: Readable,
  decoder: StreamDecoder,
  producer: StreamProducer,
  breakage = DISCONNECTED,
): Promise<StreamOutcome> {
  return new Promise((resolve, reject) => {
    const fastPath = new FastPath(decoder);
    let relaying = true;
    let hasTurn = false;
    let openEnding: NodeJS.Timeout | undefined;
    const fail = (error: unknown): void => {
      producer.write({
        type: 'stream.error',
        code: 'internal',
        message: 'The server failed to read the stream',
      });
      reject(error);
    };
    const endIfSilent = (): void => {
      try {
        if (source.isPaused()) openEnding?.refresh();
        else relay(decoder.end(), producer);
      } catch (error) {
        fail(error);
      }
    };
    const waitFor = (room: Promise<void>): void => {
      source.pause();
      void room.then(() => {
        if (!relaying) return;
        // For what the source holds already, which flows before the loop's next turn.
        hasTurn = true;
        setImmediate(() => (hasTurn = false));
        source.resume();
      });
    };
    const onData = (bytes: Buffer): void => {
      const turn = bytes.length > UNHELD_BYTES && !hasTurn ? producer.turn() : undefined;
      hasTurn = false;
      if (turn !== undefined) {
        waitFor(turn);
        return source.unshift(bytes);
      }
      const slice = bytes.length > producer.sliceBytes ? bytes.subarray(0, producer.sliceBytes) : bytes;
      const startedAt = slice === bytes ? undefined : performance.now();
      try {
        if (!fastPath.push(slice, producer)) producer.touch();
      } catch (error) {
        return fail(error);
      }
      producer.received(slice.length, startedAt && performance.now() - startedAt);
      clearTimeout(openEnding);
      const { openEndingMs } = decoder;
      if (openEndingMs !== undefined) openEnding = setTimeout(endIfSilent, openEndingMs);
      const room = producer.room();
      if (room !== undefined) waitFor(room);
      if (slice !== bytes) source.unshift(bytes.subarray(slice.length));
    };

    // Its listeners stay on, so that an error in a source that we have left is not thrown at the thread.
    finished(source, (broke) => {
      source.off('data', onData);
      try {
        if (!relaying) return;
        relay(
          broke ? salvage(source, decoder, broke instanceof BodyError ? broke : breakage) : decoder.end(),
          producer,
        );
      } catch (error) {
        fail(error);
      }
    });
    source.on('data', onData).resume();
    void producer.outcome.then((outcome) => {
      relaying = false;
      clearTimeout(openEnding);
      source.off('data', onData).pause();
      resolve(outcome);
    });
  });
}

function relay(events: readonly StreamEvent[], producer: StreamProducer): void {
  if (events.length === 0) producer.touch();
  for (const event of events) producer.write(event);
}

/** A source that broke while it was paused still holds bytes: all of them, if its sender merely did not wait. */
function salvage(
  source: Readable,
  decoder: StreamDecoder,
  { code, message }: typeof DISCONNECTED,
): StreamEvent[] {
  const events: StreamEvent[][] = [];
  for (let bytes: Buffer | null; (bytes = source.read()) !== null;) events.push(decoder.push(bytes));
  const isWhole = source instanceof IncomingMessage && source.complete;
  return [...events.flat(), ...(isWhole ? decoder.end() : decoder.abort(code, message))];
}
