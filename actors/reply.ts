import { RingcastError } from '../core/errors.ts';

/** Called in the order of the ring, which a promise's continuation would not be. */
export type Reply<Value> = (result: Value | RingcastError) => void;

export function promised<Value>(start: (reply: Reply<Value>) => void): Promise<Value> {
  return new Promise((resolve, reject) =>
    start((result) => (result instanceof RingcastError ? reject(result) : resolve(result))),
  );
}
