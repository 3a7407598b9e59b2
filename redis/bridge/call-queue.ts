import { promised, type Reply } from '../../actors/reply.ts';
import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { RingcastError } from '../../core/errors.ts';
import type { Stamp } from '../../core/message-id.ts';
import type { Draft } from '../../core/message.ts';
import { readResult, writeAppend } from '../codec.ts';
import { isRefusal } from '../connect.ts';
import type { Session } from '../session.ts';
import type { Operations, PartitionState } from './operations.ts';
import type { BridgeSetup } from './setup.ts';
import { Witness } from './witness.ts';

/** Bounds on one call, during which Redis serves nobody else. */
const MAX_CALL_APPENDS = 1000;
const MAX_CALL_BYTES = 1024 * 1024;
const MAX_CALL_QUESTIONS = 250;
const RETRY_MS = 50;
const out = new ByteWriter(256 * 1024);

export interface CallQueueOwner {
  /** The session to send on, with its subscriptions brought up to date. */
  prepare(): Session | undefined;
  /** Runs before the callbacks of the call that was answered. */
  answered(state: PartitionState): void;
}

interface Append {
  readonly draft: Draft;
  readonly continues: boolean;
  readonly done: Reply<Stamp>;
  readonly queuedAt: number;
}

interface Question {
  readonly name: keyof Operations;
  readonly build: () => unknown[];
  readonly done: Reply<never>;
  readonly queuedAt: number;
}

interface Call {
  readonly sequence: number;
  readonly appends: Append[];
  readonly questions: Question[];
  readonly args: [appends: Buffer, questions: string];
  /** Set once a copy may have run unheard: the generation that this shard knew then. */
  resentFrom?: number;
}

type Answer = [Buffer, number, number, number, number, number, number, results?: Buffer, answers?: unknown[]];

function unavailable(): RingcastError {
  return new RingcastError('unavailable', 'Redis cannot be reached; try again');
}

/**
 * A shard's queue to one partition. One call is out at a time and is sent again until it is answered, so
 * no redirection or reconnect can reorder anything; and whatever gathers meanwhile shares the next call.
 */
export class CallQueue {
  /** The latest change that this shard has seen, by which the script knows if Redis has lost any. */
  seenTick = 0;
  answeredAt = 0;
  /** Whether the last attempt at a call was answered. */
  isWell = false;
  readonly #base: string;
  readonly #setup: BridgeSetup;
  readonly #owner: CallQueueOwner;
  readonly #witness = new Witness();
  #appends: Append[] = [];
  #questions: Question[] = [];
  #call: Call | undefined;
  #sequence = 0;
  #generation = 0;
  #state: 'idle' | 'due' | 'sending' | 'pausing' | 'closed' = 'idle';

  constructor(base: string, setup: BridgeSetup, owner: CallQueueOwner) {
    this.#base = base;
    this.#setup = setup;
    this.#owner = owner;
  }

  get isEmpty(): boolean {
    return this.#appends.length === 0 && this.#questions.length === 0;
  }

  append(draft: Draft, continues: boolean, done: Reply<Stamp>): void {
    if (this.#state === 'closed') return done(unavailable());
    const { backlog } = this.#setup;
    backlog.count++;
    backlog.sizeBytes += draft.data.length;
    this.#appends.push({ draft, continues, done, queuedAt: this.#setup.runningMs });
    this.wake();
    this.#setup.host.scheduleFlush();
  }

  /** `args` runs when the question leaves, and so can say what is true by then. */
  request<Name extends keyof Operations>(
    name: Name,
    args: () => Operations[Name][0],
    done: Reply<Operations[Name][1]>,
  ): void {
    if (this.#state === 'closed') return done(unavailable());
    const question = { name, build: () => [name, ...args()], done, queuedAt: this.#setup.runningMs };
    // A lease must not run out behind a crowd of other questions.
    if (name === 'renew') this.#questions.unshift(question);
    else this.#questions.push(question);
    this.wake();
  }

  ask<Name extends keyof Operations>(name: Name, ...args: Operations[Name][0]): Promise<Operations[Name][1]> {
    return promised((done) => this.request(name, () => args, done));
  }

  wake(): void {
    if (this.#state !== 'idle') return;
    this.#state = 'due';
    setImmediate(this.flush);
  }

  /** Fails what has waited too long, unless Redis is answering: then the queue moves, and `isBusy` bounds it. */
  expire(now: number): void {
    const isLate = ({ queuedAt }: Append | Question): boolean => now - queuedAt >= this.#setup.timeoutMs;
    if (now - this.answeredAt < this.#setup.timeoutMs) return;
    const call = this.#call;
    if (call?.appends.some(isLate) || call?.questions.some(isLate)) this.#abandonCall();
    if (this.#appends.length > 0 && isLate(this.#appends[0]!)) this.#failAppends([], isLate);
    const late = this.#questions.filter(isLate);
    this.#questions = this.#questions.filter((question) => !isLate(question));
    for (const { done } of late) done(unavailable());
  }

  close(): void {
    this.#state = 'closed';
    this.answeredAt = 0;
    this.expire(Infinity);
  }

  /** Sends a call now, if one is due. */
  readonly flush = (): void => {
    if (this.#state !== 'due') return;
    const session = this.#owner.prepare();
    const call = session && (this.#call ??= this.#nextCall());
    this.#state = call ? 'sending' : 'idle';
    if (!session || !call) return;
    const { sequence, resentFrom } = call;
    const header = {
      ...this.#setup.terms,
      ...this.#witness.testimony(session),
      seenTick: this.seenTick,
      sequence,
      resentFrom,
    };
    const readsLogs = call.questions.some(({ name }) => name === 'read' || name === 'page');
    session.run(this.#base, [JSON.stringify(header), ...call.args], readsLogs).then(
      (answer) => (session.isOpen ? this.#receive(session, call, answer as Answer) : this.#retry(call, true)),
      (error: unknown) => {
        if (session.isOpen) this.#setup.failed(error);
        this.#retry(call, !isRefusal(error));
      },
    );
  };

  #nextCall(): Call | undefined {
    if (this.isEmpty) return undefined;
    let count = 0;
    for (const { draft, continues } of this.#appends) {
      writeAppend(out, draft, continues);
      if (++count === MAX_CALL_APPENDS || out.length >= MAX_CALL_BYTES) break;
    }
    const questions = this.#questions.splice(0, MAX_CALL_QUESTIONS);
    const args: Call['args'] = [out.take(), JSON.stringify(questions.map(({ build }) => build()))];
    return { sequence: ++this.#sequence, appends: this.#appends.splice(0, count), questions, args };
  }

  #retry(call: Call, mayHaveRun: boolean): void {
    if (mayHaveRun) call.resentFrom ??= this.#generation;
    this.isWell = false;
    if (this.#state === 'closed') return;
    this.#state = 'pausing';
    setTimeout(() => {
      if (this.#state === 'pausing') this.#state = 'due';
      this.flush();
    }, RETRY_MS);
  }

  #receive(session: Session, call: Call, answer: Answer): void {
    const [status, now, tick, generation, directorySince, forgottenUntil, departures, results, answers] =
      answer;
    this.#witness.answered(session);
    if (this.#state === 'closed' || String(status) === 'wait') return this.#retry(call, false);
    this.#state = 'idle';
    this.wake();
    this.answeredAt = this.#setup.runningMs;
    this.isWell = true;
    this.seenTick = Math.max(this.seenTick, tick);
    this.#generation = generation;
    const state = { now, generation, directorySince, forgottenUntil, departures };
    if (results !== undefined) this.#witness.ran(session, call.sequence, state);
    this.#owner.answered(state);
    if (this.#call !== call) return;
    if (results === undefined || answers === undefined) return this.#abandonCall();
    this.#call = undefined;
    call.appends.forEach((append, index) => this.#settle(append, readResult(results, index, append.draft)));
    call.questions.forEach(({ done }, index) => done(answers[index] as never));
    this.#setup.host.scheduleFlush();
  }

  /** It may have run, or may yet; but never after the next call. */
  #abandonCall(): void {
    const { appends, questions } = this.#call!;
    this.#call = undefined;
    this.#failAppends(appends, () => false);
    for (const { done } of questions) done(unavailable());
  }

  /** Takes with them the queued stream messages of the same topics, which would land behind a hole. */
  #failAppends(failed: Append[], fails: (append: Append) => boolean): void {
    const topics = new Set(failed.map(({ draft }) => draft.topic));
    this.#appends = this.#appends.filter((append) => {
      const { topic, stream } = append.draft;
      if (!fails(append) && !(stream && topics.has(topic))) return true;
      topics.add(topic);
      failed.push(append);
      return false;
    });
    const error = unavailable();
    for (const append of failed) this.#settle(append, error);
    this.#setup.host.scheduleFlush();
  }

  #settle({ draft, done }: Append, result: Stamp | RingcastError): void {
    const { backlog } = this.#setup;
    backlog.count--;
    backlog.sizeBytes -= draft.data.length;
    done(result);
  }
}
