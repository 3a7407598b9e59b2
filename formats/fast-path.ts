import type { StreamEvent } from '../core/streams/events.ts';
import type { StreamDecoder } from './decoder.ts';
import type { ChunkTemplate } from './format.ts';

const LINE_FEED = 0x0a;
const EVENT_END = Buffer.from('\n\n');

export interface EventSink {
  write(event: StreamEvent): void;
  /** Tokens that lie in `bytes` as the insides of valid JSON strings. `bounds` has a start and an end for each. */
  writeTokens(bytes: Buffer, bounds: readonly number[]): void;
}

/** Takes the events that fit a decoder's template straight from the bytes, and gives the decoder the rest. */
export class FastPath {
  readonly decoder: StreamDecoder;
  /** The decoder's, if its last bytes were a blank line, after which it holds no part of an event. */
  #template: ChunkTemplate | undefined;

  constructor(decoder: StreamDecoder) {
    this.decoder = decoder;
  }

  /** Until the next `push`, events that fit it may be taken from the body. The rest is for `push`. */
  get template(): ChunkTemplate | undefined {
    return this.#template;
  }

  /** Returns whether the sink was given anything. */
  push(bytes: Buffer, sink: EventSink): boolean {
    const decoder = this.decoder;
    let hasWritten = false;
    for (let at = 0; at < bytes.length;) {
      const bounds: number[] = [];
      at = this.#template?.match(bytes, at, bounds) ?? at;
      if (bounds.length > 0) sink.writeTokens(bytes, bounds);
      hasWritten ||= bounds.length > 0;
      if (at === bytes.length) break;
      const eventEnd = decoder.template === undefined ? -1 : bytes.indexOf(EVENT_END, at);
      const piece = bytes.subarray(at, (at = eventEnd < 0 ? bytes.length : eventEnd + EVENT_END.length));
      const events = decoder.push(piece);
      this.#template =
        piece.at(-1) === LINE_FEED && piece.at(-2) === LINE_FEED ? decoder.template : undefined;
      for (const event of events) {
        sink.write(event);
        hasWritten = true;
      }
    }
    return hasWritten;
  }
}
