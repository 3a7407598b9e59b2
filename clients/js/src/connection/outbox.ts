import { errorFrom, type RingcastError } from '../error.ts';
import type { Frame, Untyped } from '../protocol.ts';
import { onAbort } from '../timing.ts';

interface Call {
  frame: Frame;
  resolve(reply: Untyped): void;
  reject(error: unknown): void;
}

/** Frames that have no reply yet, oldest first. Each is safe to send again on a new link. */
export class Outbox {
  #calls = new Map<number, Call>();
  #lastRef = 0;

  add(frame: Frame, signal: AbortSignal, send: (frame: Frame) => void): Promise<Untyped> {
    const ref = ++this.#lastRef;
    return new Promise((resolve, reject) => {
      const call = { frame: { ref, ...frame }, resolve, reject };
      this.#calls.set(ref, call);
      onAbort(signal, () => this.#calls.delete(ref));
      send(call.frame);
    });
  }

  frames(): Frame[] {
    return [...this.#calls.values()].map(({ frame }) => frame);
  }

  settle({ type, ref, ...reply }: Frame): void {
    const call = this.#calls.get(ref);
    this.#calls.delete(ref);
    if (type === 'error') call?.reject(errorFrom(reply));
    else call?.resolve(reply);
  }

  /** The server does not read a frame that is far over its limit, so it cannot say which one it refused. */
  rejectLargest({ code, message }: RingcastError): void {
    const size = (frame: Frame) => new Blob([JSON.stringify(frame)]).size;
    const [largest] = this.frames().sort((a, b) => size(b) - size(a));
    this.settle({ type: 'error', ref: largest?.ref, code, message });
  }

  rejectAll(error: RingcastError): void {
    this.#calls.forEach(({ reject }) => reject(error));
    this.#calls.clear();
  }
}
