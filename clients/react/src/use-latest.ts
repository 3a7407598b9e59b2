import { useInsertionEffect, useRef } from 'react';

/** The last committed value, for callbacks that outlive a render. It is set before any other effect runs. */
export function useLatest<Value>(value: Value): { readonly current: Value } {
  const latest = useRef(value);
  useInsertionEffect(() => {
    latest.current = value;
  });
  return latest;
}
