import { RingcastError } from '../error.ts';
import type { Frame } from '../protocol.ts';

/** Where the AI SDK and AG-UI keep a delta's text. */
const DELTA_FIELDS = ['delta', 'inputTextDelta'];

/**
 * What a reader has been given of one stream, so that a replay from its start can be cut down to the rest.
 * A replay merges deltas and may leave out a part that was replaced, so counting events would not do.
 */
export class ShownEvents {
  #texts = new Map<string, { text: string; replayed: number }>();
  #wholes = new Map<string, { count: number; replayed: number }>();

  /** A replay begins. */
  rewind(): void {
    for (const shown of [...this.#texts.values(), ...this.#wholes.values()]) shown.replayed = 0;
  }

  /** As much of the event as is new, which from now on counts as shown. */
  take(event: Frame): Frame | undefined {
    const field = DELTA_FIELDS.find((name) => event[name] && typeof event[name] === 'string');
    return field ? this.#takeDelta(event, field) : this.#takeWhole(event);
  }

  /** At the stream's end, a replay that was shorter than what is shown was of another attempt. */
  checkReplayed(): void {
    for (const { text, replayed } of this.#texts.values()) if (replayed < text.length) throw restarted();
  }

  #takeDelta(event: Frame, field: string): Frame | undefined {
    const key = `${event.type} ${event.id ?? event.toolCallId ?? event.messageId}`;
    const shown = this.#texts.get(key) ?? { text: '', replayed: 0 };
    this.#texts.set(key, shown);
    const delta: string = event[field];
    const known = shown.replayed < shown.text.length;
    const overlap = known ? shown.text.slice(shown.replayed, shown.replayed + delta.length) : '';
    if (!delta.startsWith(overlap)) throw restarted();
    const rest = delta.slice(overlap.length);
    shown.replayed += delta.length;
    shown.text += rest;
    return rest ? { ...event, [field]: rest } : undefined;
  }

  #takeWhole(event: Frame): Frame | undefined {
    const key = JSON.stringify(event);
    const shown = this.#wholes.get(key) ?? { count: 0, replayed: 0 };
    this.#wholes.set(key, shown);
    if (++shown.replayed <= shown.count) return undefined;
    shown.count++;
    return event;
  }
}

export function restarted(): RingcastError {
  return new RingcastError('stream_superseded', 'The answer was restarted; resume to read it');
}
