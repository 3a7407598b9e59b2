import type { AnswerWriter } from '../wire/dialect.ts';
import type { Sender } from './publisher.ts';

export const TOKENS_PER_SECOND = 50;
export const GATHER_MS = 40;
/** As in the SDKs, answers whose beat falls within this time go together, now. */
const TICK_MS = GATHER_MS / 4;
const GATHERED_TOKENS = (GATHER_MS * TOKENS_PER_SECOND) / 1000;

/**
 * Sends the tokens of one step, where token n belongs to answer n % answers. Each answer is sent on its own
 * 40 ms beat, which falls just before a token: the worst case, as the older of its two has waited all that time.
 */
export class Gatherer implements Sender {
  sent: number;
  private readonly writer: AnswerWriter;
  /** The number that each answer sends next. */
  private readonly nextNumbers: number[];
  /** The beats are dealt with that fall just before the numbers below this one. */
  private nextBeat: number;

  /** `firstNumber` is a multiple of `answers`. */
  constructor(writer: AnswerWriter, answers: number, firstNumber: number) {
    this.writer = writer;
    this.sent = this.nextBeat = firstNumber;
    this.nextNumbers = Array.from({ length: answers }, (_, answer) => firstNumber + answer);
  }

  takeTurn(endNumber: number): number {
    const answers = this.nextNumbers.length;
    const first = this.sent;
    if (!this.writer.gathers) {
      for (let number = first; number < endNumber; number++) this.write(number % answers, number + 1);
    } else if (endNumber > this.nextBeat) {
      const until = endNumber + Math.floor((answers * TOKENS_PER_SECOND * TICK_MS) / 1000);
      for (; this.nextBeat < until; this.nextBeat++) {
        const answer = this.nextBeat % answers;
        if (((this.nextBeat - answer) / answers + answer) % GATHERED_TOKENS === 0)
          this.write(answer, this.nextBeat);
      }
    }
    this.sent = endNumber;
    this.writer.flush();
    return first;
  }

  finish(endNumber: number): void {
    const answers = this.nextNumbers.length;
    this.takeTurn(endNumber);
    const longestWaitingFirst = [...this.nextNumbers].sort((one, other) => one - other);
    for (const number of longestWaitingFirst) this.write(number % answers, endNumber);
    this.writer.flush();
  }

  private write(answer: number, endNumber: number): void {
    const answers = this.nextNumbers.length;
    const first = this.nextNumbers[answer]!;
    const count = Math.ceil((endNumber - first) / answers);
    if (count <= 0) return;
    this.nextNumbers[answer] = first + count * answers;
    this.writer.write(answer, first, answers, count);
  }
}
