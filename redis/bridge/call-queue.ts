import { promised, type Reply } from '../../actors/reply.ts';
import { RingcastError } from '../../core/errors.ts';
import { isRefusal } from '../connect.ts';
import type { Session } from '../session.ts';
import { type Append, AppendQueue, type Appends, type QueuedEntry } from './append-queue.ts';
import { Claims, type SpoolTerms } from './claims.ts';
import type { Operations, PartitionState } from './operations.ts';
import type { BridgeSetup } from './setup.ts';
import { Witness } from './witness.ts';

/** During one call, Redis serves nobody else. */
const MAX_CALL_QUESTIONS = 250;
const RETRY_MS = 50;
const UNHELD = new Set<keyof Operations>(['renew', 'bulletins', 'post', 'confirm']);
/**
 * A call costs both sides as much as some twenty claimed deltas. So where many pipes flow, whose backends wait for
 * no receipt, their deltas alone bring on a call only this long after the last.
 */
const PACE_MS = 8;
const MIN_PACED_CLAIMS = 8;

export interface CallQueueOwner {
  /** Whether all that concerns topics must wait. */
  readonly isHeld: boolean;
  /** The session to send on, with its subscriptions brought up to date. */
  prepare(): Session | undefined;
  /** Runs before the callbacks of the call that was answered. */
  answered(state: PartitionState): void;
}

interface Question {
  readonly name: keyof Operations;
  readonly build: () => unknown[];
  readonly done: Reply<never>;
  readonly queuedAt: number;
}

interface Call {
  readonly sequence: number;
  readonly appends: Appends;
  readonly questions: Question[];
  readonly args: (string | Buffer)[];
  readonly spool: SpoolTerms | undefined;
  /** Set once a copy may have run unheard: the generation that this shard knew then. */
  resentFrom?: number;
}

type Answer = [
  Buffer,
  number,
  number,
  number,
  number,
  number,
  number,
  results?: Buffer,
  answers?: unknown[],
  spooled?: Buffer,
];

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
  readonly #claims = new Claims((args, done) => this.request('claim', () => args, done));
  readonly #appends: AppendQueue;
  #questions: Question[] = [];
  #call: Call | undefined;
  #sequence = 0;
  #sentAt = 0;
  /** Something has come since the last call that is not to wait for the pace. */
  #isUrgent = false;
  #paceTimer: NodeJS.Timeout | undefined;
  /** The quickest on `#timedSession`, which says how far away Redis is. */
  #roundTripMs = 0;
  #timedSession: Session | undefined;
  #generation = 0;
  #state: 'idle' | 'due' | 'sending' | 'pausing' | 'closed' = 'idle';

  constructor(base: string, setup: BridgeSetup, owner: CallQueueOwner) {
    this.#base = base;
    this.#setup = setup;
    this.#owner = owner;
    this.#appends = new AppendQueue(setup, this.#claims);
  }

  get isEmpty(): boolean {
    return this.#appends.oldest === undefined && this.#questions.length === 0 && !this.#claims.hasReleases;
  }

  append(append: Append): void {
    if (this.#state === 'closed') return append.done(unavailable());
    this.#appends.push(append);
    const { route } = append;
    if (route?.claim?.state === 'held') {
      route.claim.idleTicks = 0;
      if (route.isPiped && this.#claims.count >= MIN_PACED_CLAIMS) return this.#wakeAtPace();
    }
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

  releaseIdleClaims(): void {
    this.#claims.tick();
    if (this.#claims.hasReleases) this.wake();
  }

  /** Releases every claim with the next calls, and asks for no more. */
  stopClaiming(): void {
    this.#claims.stop();
  }

  wake(): void {
    this.#isUrgent = true;
    if (this.#state !== 'idle') return;
    this.#state = 'due';
    setImmediate(this.flush);
  }

  /** Fails what has waited too long, unless Redis is answering: then the queue moves, and `isBusy` bounds it. */
  expire(now: number): void {
    const isLate = ({ queuedAt }: QueuedEntry | Question): boolean => now - queuedAt >= this.#setup.timeoutMs;
    if (now - this.answeredAt < this.#setup.timeoutMs) return;
    const call = this.#call;
    if (call?.appends.entries.some(isLate) || call?.questions.some(isLate)) this.#abandonCall();
    const { oldest } = this.#appends;
    if (oldest && isLate(oldest)) this.#failAppends([], isLate);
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
    clearTimeout(this.#paceTimer);
    [this.#paceTimer, this.#isUrgent] = [undefined, false];
    const session = this.#owner.prepare();
    const call = session && (this.#call ??= this.#nextCall());
    this.#state = call ? 'sending' : 'idle';
    if (!session || !call) return;
    const { sequence, resentFrom, spool } = call;
    const header = {
      ...this.#setup.terms,
      ...this.#witness.testimony(session),
      seenTick: this.seenTick,
      sequence,
      resentFrom,
      spool,
    };
    const readsLogs = call.questions.some(({ name }) => name === 'read' || name === 'page');
    this.#sentAt = performance.now();
    session.run(this.#base, [JSON.stringify(header), ...call.args], readsLogs).then(
      (answer) => (session.isOpen ? this.#receive(session, call, answer as Answer) : this.#retry(call, true)),
      (error: unknown) => {
        if (session.isOpen) this.#setup.failed(error);
        this.#retry(call, !isRefusal(error));
      },
    );
  };

  #wakeAtPace(): void {
    if (this.#state !== 'idle' || this.#paceTimer !== undefined || this.isEmpty) return;
    const waitMs = this.#sentAt + PACE_MS - performance.now();
    if (waitMs < 1) this.wake();
    else this.#paceTimer = setTimeout(() => this.wake(), waitMs);
  }

  #nextCall(): Call | undefined {
    if (this.isEmpty) return undefined;
    if (this.#owner.isHeld) return this.#heldCall();
    const claims = this.#claims;
    // A reading would revoke the topic's claim, which costs Redis far more than a release.
    for (const { name, build } of this.#questions.slice(0, MAX_CALL_QUESTIONS))
      if (name === 'read') claims.release(build()[1] as string);
    const appends = this.#appends.take(this.#roundTripMs);
    const questions = this.#questions.splice(0, MAX_CALL_QUESTIONS);
    const asked = questions.map(({ build }) => build());
    const { releases, records, terms } = claims.take();
    this.#isUrgent = !this.isEmpty;
    const args = [JSON.stringify(asked), releases, appends.packed, ...records];
    return { sequence: ++this.#sequence, appends, questions, args, spool: terms };
  }

  #heldCall(): Call | undefined {
    const questions = this.#questions.filter(({ name }) => UNHELD.has(name)).slice(0, MAX_CALL_QUESTIONS);
    if (questions.length === 0) return undefined;
    this.#questions = this.#questions.filter((question) => !questions.includes(question));
    const appends = { entries: [], packed: Buffer.alloc(0) };
    const args = [JSON.stringify(questions.map(({ build }) => build())), '', ''];
    return { sequence: ++this.#sequence, appends, questions, args, spool: undefined };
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
    const [
      status,
      now,
      tick,
      generation,
      directorySince,
      forgottenUntil,
      departures,
      results,
      answers,
      spooled,
    ] = answer;
    const roundTripMs = performance.now() - this.#sentAt;
    if (session !== this.#timedSession || roundTripMs < this.#roundTripMs) this.#roundTripMs = roundTripMs;
    this.#timedSession = session;
    this.#witness.answered(session);
    if (this.#state === 'closed' || String(status) === 'wait') return this.#retry(call, false);
    this.#state = 'idle';
    if (this.#isUrgent) this.wake();
    else this.#wakeAtPace();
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
    this.#appends.settle(call.appends, results, this.#claims.answered(spooled!, call.spool));
    call.questions.forEach(({ done }, index) => done(answers[index] as never));
    this.#wakeAtPace();
    this.#setup.host.scheduleFlush();
  }

  /** It may have run, or may yet; but never after the next call. */
  #abandonCall(): void {
    const { appends, questions } = this.#call!;
    this.#call = undefined;
    this.#claims.forgetAll();
    this.#failAppends(appends.entries, () => false);
    for (const { done } of questions) done(unavailable());
  }

  #failAppends(sent: QueuedEntry[], fails: (entry: QueuedEntry) => boolean): void {
    this.#appends.fail(sent, fails, unavailable());
    this.#setup.host.scheduleFlush();
  }
}
