import { RingcastError } from '../../core/errors.ts';
import type { Listening, Partition } from './partition.ts';

/** Reads one of a partition's own channels, and after any hole looks up what it missed. */
export abstract class ChannelReader implements Listening {
  protected readonly partition: Partition;
  #isDoubted = false;
  #isLooking = false;

  constructor(partition: Partition) {
    this.partition = partition;
  }

  get isCurrent(): boolean {
    return !this.#isDoubted && !this.#isLooking;
  }

  abstract published(payload: Buffer): void;

  /** `since` is the time up to which nothing was missed. */
  protected abstract catchUp(since: number): Promise<void>;

  protected caughtUp(): void {
    this.partition.caughtUp(this);
  }

  doubt(): void {
    this.#isDoubted = true;
    this.partition.fellBehind(this);
  }

  proceed(): void {
    if (!this.#isDoubted || this.#isLooking) return;
    [this.#isDoubted, this.#isLooking] = [false, true];
    this.catchUp(this.partition.behindSince(this)).then(
      () => {
        this.#isLooking = false;
        if (this.#isDoubted) this.proceed();
        else this.caughtUp();
      },
      (error: unknown) => {
        if (!(error instanceof RingcastError)) throw error;
        [this.#isDoubted, this.#isLooking] = [true, false];
      },
    );
  }
}
