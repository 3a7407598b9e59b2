import { RingcastError, canWaitOut, errorFrom, isTemporary } from '../error.ts';
import { MAX_ADDED_WHILE_PACED, MAX_RESEND_AGE_MS } from '../limits.ts';
import type { Frame, Untyped } from '../protocol.ts';
import { onAbort } from '../timing.ts';

interface Call {
  frame: Frame;
  resolve(reply: Untyped): void;
  reject(error: unknown): void;
  /** Set while the current link has it. */
  ref?: number;
  firstSentAt?: number;
  /** It was held back, so a burst that it is part of is the client's doing and not the caller's. */
  waited?: boolean;
  renewed?: boolean;
  attempts: number;
}

/** One topic's calls. Those that were sent are all older than those that were not. */
interface Lane {
  topic: string;
  unsent: Call[];
  sent: Set<Call>;
  /** While above 0, calls go one at a time, so that one which must be repeated is not overtaken. */
  paced: number;
  blocked?: boolean;
}

export interface Courier {
  /** Says whether the frame could be sent now. */
  send(frame: Frame): boolean;
  /**
   * Resolves when what got `error` is worth sending again: after a wait, or with a fresh token. If none could be
   * fetched, it resolves to why. Returns nothing if nothing can help.
   */
  remedy(
    topic: string,
    error: RingcastError,
    attempt: number,
  ): Promise<RingcastError | undefined> | undefined;
  /** `waited` says that a backlog has moved on. */
  landed(frame: Frame, waited?: boolean): void;
}

/** Frames that have no reply yet, in each topic's order. Each is safe to send again. */
export class Outbox {
  #lanes = new Map<string, Lane>();
  #awaitingReply = new Map<number, Call>();
  #lastRef = 0;
  #courier: Courier;

  constructor(courier: Courier) {
    this.#courier = courier;
  }

  /** With no `signal` it is the client's own call, which goes ahead of those that wait. */
  add(frame: Frame, signal?: AbortSignal): Promise<Untyped> {
    const { topic } = frame;
    const lane: Lane = this.#lanes.get(topic) ?? { topic, unsent: [], sent: new Set(), paced: 0 };
    this.#lanes.set(topic, lane);
    return new Promise((resolve, reject) => {
      const call: Call = { frame, resolve, reject, attempts: 0, waited: !signal };
      lane.unsent[signal ? 'push' : 'unshift'](call);
      lane.paced--;
      onAbort(signal, () => this.#remove(call));
      this.flush(topic);
      call.waited ||= !call.ref;
    });
  }

  /** Sends what a topic's lane may send now. */
  flush(topic: string): void {
    const lane = this.#lanes.get(topic);
    if (!lane) return;
    const { unsent, sent } = lane;
    for (let call; (call = unsent[0]) && !lane.blocked && !(lane.paced > 0 && sent.size);) {
      const ref = ++this.#lastRef;
      if (Date.now() - call.firstSentAt! > MAX_RESEND_AGE_MS) {
        call.reject(new RingcastError('timeout', 'No answer in time'));
      } else if (this.#courier.send({ ...call.frame, ref })) {
        call.firstSentAt ??= Date.now();
        this.#awaitingReply.set((call.ref = ref), call);
        sent.add(call);
      } else return void (lane.paced = MAX_ADDED_WHILE_PACED);
      unsent.shift();
    }
    if (!unsent.length && !sent.size) this.#lanes.delete(topic);
  }

  /** Starts over on a new link. */
  resend(): void {
    for (const lane of this.#lanes.values()) {
      this.#recall(lane);
      this.flush(lane.topic);
    }
  }

  settle({ type, ref, ...reply }: Frame): void {
    const call = this.#awaitingReply.get(ref);
    if (!call) return;
    const error = type === 'error' && errorFrom(reply);
    if (error && this.#retry(call, error)) return;
    if (error) call.reject(error);
    else {
      this.#courier.landed(call.frame, call.waited);
      call.resolve(reply);
    }
    this.#remove(call);
  }

  /** The server does not read a frame that is far over its limit, so it cannot say which one it refused. */
  rejectLargest(error: RingcastError): void {
    const size = ({ frame }: Call) => new Blob([JSON.stringify(frame)]).size;
    const [largest] = [...this.#awaitingReply.values()].sort((a, b) => size(b) - size(a));
    this.settle({ type: 'error', ref: largest?.ref, error });
  }

  rejectAll(error: RingcastError): void {
    for (const { unsent, sent } of this.#lanes.values()) {
      for (const { reject } of [...sent, ...unsent]) reject(error);
    }
    this.#lanes.clear();
    this.#awaitingReply.clear();
  }

  /** Only where no later call can have landed: it was sent alone, or those behind it are refused as well. */
  #retry(call: Call, error: RingcastError): boolean {
    const lane = this.#lanes.get(call.frame.topic)!;
    const forbidden = error.code === 'forbidden';
    const canPass = call.waited ? canWaitOut(error) : isTemporary(error);
    const isSafe = forbidden ? !call.renewed : canPass && lane.sent.size === 1;
    const remedy = isSafe && this.#courier.remedy(lane.topic, error, call.attempts++);
    if (!remedy) return false;
    this.#recall(lane);
    const refused = forbidden ? [...lane.unsent] : [];
    lane.blocked = true;
    void remedy.then((failure) => {
      for (const each of refused) each.renewed = !failure;
      lane.blocked = false;
      this.flush(lane.topic);
    });
    return true;
  }

  #recall(lane: Lane): void {
    for (const call of lane.sent) {
      this.#awaitingReply.delete(call.ref!);
      call.waited = true;
    }
    lane.unsent.unshift(...lane.sent);
    lane.sent.clear();
    lane.paced = MAX_ADDED_WHILE_PACED;
  }

  #remove(call: Call): void {
    const lane = this.#lanes.get(call.frame.topic);
    this.#awaitingReply.delete(call.ref!);
    if (lane && !lane.sent.delete(call)) lane.unsent = lane.unsent.filter((other) => other !== call);
    this.flush(call.frame.topic);
  }
}
