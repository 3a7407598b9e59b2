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
    producer.decodesWith(decoder);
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
    /** Returns what it has left for later. */
    const decodeSlice = (bytes: Buffer): Buffer | undefined => {
      const { sliceBytes, clock: startedAt } = producer;
      const slice = bytes.length > sliceBytes ? bytes.subarray(0, sliceBytes) : bytes;
      if (!fastPath.push(slice, producer)) producer.touch();
      producer.received(slice.length, startedAt);
      return slice === bytes ? undefined : bytes.subarray(sliceBytes);
    };
    const onData = (bytes: Buffer): void => {
      const turn = bytes.length > UNHELD_BYTES && !hasTurn ? producer.turn() : undefined;
      hasTurn = false;
      if (turn !== undefined) {
        waitFor(turn);
        return source.unshift(bytes);
      }
      let rest: Buffer | undefined;
      try {
        rest = decodeSlice(bytes);
      } catch (error) {
        return fail(error);
      }
      clearTimeout(openEnding);
      const { openEndingMs } = decoder;
      if (openEndingMs !== undefined) openEnding = setTimeout(endIfSilent, openEndingMs);
      const room = producer.room();
      if (room !== undefined) waitFor(room);
      if (rest !== undefined) source.unshift(rest);
    };
    /** A source that broke while it was paused still holds bytes: all of them, if its sender merely did not wait. */
    const finish = async (broke: Error | null | undefined): Promise<void> => {
      clearTimeout(openEnding);
      const nextHeld = (): Buffer | undefined => (broke && (source.read() as Buffer | null)) ?? undefined;
      // A user's pipes may all end at once, so this too is done in its turns.
      for (let rest = nextHeld(); ; rest = decodeSlice(rest) ?? nextHeld()) {
        const turn = producer.turn();
        if (turn !== undefined) await turn;
        if (!relaying) return;
        if (rest === undefined) break;
      }
      const { code, message } = broke instanceof BodyError ? broke : breakage;
      const isWhole = !broke || (source instanceof IncomingMessage && source.complete);
      const startedAt = producer.clock;
      relay(isWhole ? decoder.end() : decoder.abort(code, message), producer);
      producer.received(0, startedAt);
    };

    // Its listeners stay on, so that an error in a source that we have left is not thrown at the thread.
    finished(source, (broke) => {
      source.off('data', onData);
      if (relaying) finish(broke).catch(fail);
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
