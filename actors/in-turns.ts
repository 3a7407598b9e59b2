import type { Tenant } from '../core/limits/shares.ts';
import type { Runtime } from './runtime.ts';
import { type Turns, WORK_MS } from './turns.ts';

/** Visits any number of items, a few milliseconds' worth in each of the tenant's turns. */
export async function eachInTurns<Item>(
  { turns, runtime }: { readonly turns: Turns; readonly runtime: Runtime },
  tenant: Tenant,
  items: Iterable<Item>,
  visit: (item: Item) => void,
): Promise<void> {
  const rest = items[Symbol.iterator]();
  const visitSome = (): boolean => {
    const endsAt = runtime.now() + WORK_MS.turn;
    for (let next = rest.next(); !next.done; next = rest.next()) {
      visit(next.value);
      if (runtime.now() >= endsAt) return false;
    }
    return true;
  };
  for (let isDone = false; !isDone;)
    isDone = await new Promise<boolean>((resolve, reject) =>
      turns.run(tenant, () => {
        try {
          resolve(visitSome());
        } catch (thrown) {
          reject(thrown as Error);
        }
      }),
    );
}
