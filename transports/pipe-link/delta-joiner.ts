import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { type DeltaEvent, isDeltaType, type StreamEvent } from '../../core/streams/events.ts';
import type { EventSink } from '../../formats/fast-path.ts';
import { MAX_DELTA_CHARS } from '../../formats/limits.ts';

export interface JoinedSink {
  write(event: StreamEvent): void;
  /** One token, whose text is the inside of a valid JSON string. */
  writeEscaped(bytes: Buffer, start: number, end: number): void;
}

/** Joins neighbouring deltas into one. It holds nothing from an `end` to the next `begin`, so one serves a thread. */
export class DeltaJoiner implements EventSink {
  /** The waiting text of plain tokens, which most answers are all of. Otherwise `other` waits. */
  readonly #text = new ByteWriter(4 * MAX_DELTA_CHARS);
  #other: DeltaEvent | undefined;
  #sink: JoinedSink | undefined;
  #hadDelta = false;

  begin(sink: JoinedSink): void {
    this.#sink = sink;
    this.#other = undefined;
    this.#text.start = this.#text.end = 0;
    this.#hadDelta = false;
  }

  /** Returns whether there was any delta since `begin`. */
  end(): boolean {
    this.#flush();
    this.#sink = undefined;
    return this.#hadDelta;
  }

  write(event: StreamEvent): void {
    if (!isDelta(event)) {
      this.#flush();
      return this.#sink!.write(event);
    }
    if (event.type === 'token' && event.part_id === undefined) {
      const literal = Buffer.from(JSON.stringify(event.content));
      return this.#addText(literal, 1, literal.length - 1);
    }
    const other = this.#other;
    if (other && isAlike(other, event) && other.content.length + event.content.length <= MAX_DELTA_CHARS) {
      other.content += event.content;
    } else {
      this.#flush();
      this.#other = { ...event };
    }
    this.#hadDelta = true;
  }

  writeTokens(bytes: Buffer, bounds: readonly number[]): void {
    for (let at = 0; at < bounds.length; at += 2) this.#addText(bytes, bounds[at]!, bounds[at + 1]!);
  }

  #addText(bytes: Buffer, start: number, end: number): void {
    const text = this.#text;
    if (this.#other !== undefined || text.length + end - start > MAX_DELTA_CHARS) this.#flush();
    text.reserve(end - start);
    text.range(bytes, start, end);
    this.#hadDelta = true;
  }

  #flush(): void {
    const text = this.#text;
    if (this.#other !== undefined) this.#sink!.write(this.#other);
    else if (text.length > 0) this.#sink!.writeEscaped(text.buffer, text.start, text.end);
    this.#other = undefined;
    text.start = text.end = 0;
  }
}

export function isDelta(event: StreamEvent): event is DeltaEvent {
  return isDeltaType(event.type);
}

function isAlike(one: DeltaEvent, other: DeltaEvent): boolean {
  return one.type === other.type && idOf(one) === idOf(other);
}

export function idOf(delta: { call_id?: string; part_id?: string }): string | undefined {
  return delta.call_id ?? delta.part_id;
}
