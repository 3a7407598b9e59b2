import { type Turns, WORK_MS } from '../../actors/turns.ts';
import type { RingcastError } from '../../core/errors.ts';
import type { Budget, Holder } from '../../core/limits/budget.ts';
import type { Claim, Tenant } from '../../core/limits/shares.ts';
import { inputRefusal } from '../context.ts';

interface MeterDeps {
  readonly shard: { readonly turns: Turns };
  readonly inputBudget: Budget;
}

/** Charges one WebSocket's input to its user: the time that frames take, and the memory of unfinished ones. */
export class InputMeter implements Holder {
  readonly #deps: MeterDeps;
  readonly #tenant: Tenant;
  readonly #close: (error: RingcastError) => void;
  #claim: Claim<Holder> | undefined;

  constructor(deps: MeterDeps, tenant: Tenant, close: (error: RingcastError) => void) {
    this.#deps = deps;
    this.#tenant = tenant;
    this.#close = close;
  }

  inTurn(read: () => void): void {
    this.#deps.shard.turns.run(this.#tenant, read);
  }

  received(sizeBytes: number): void {
    this.#deps.shard.turns.spend(this.#tenant, WORK_MS.received(sizeBytes));
  }

  holds(sizeBytes: number): void {
    const { inputBudget } = this.#deps;
    inputBudget.enforce((this.#claim = inputBudget.hold(this.#tenant, this, sizeBytes, this.#claim)));
  }

  giveWay(limit: 'share' | 'host'): void {
    this.#close(inputRefusal(limit));
  }
}
