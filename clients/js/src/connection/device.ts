import { ASLEEP_MS, CLOCK_TICK_MS } from '../limits.ts';
import { onAbort } from '../timing.ts';

/** The globals of a page, any of which another runtime may lack. */
interface Page extends EventTarget {
  window?: EventTarget;
  document?: EventTarget & { hidden: boolean };
  navigator?: { onLine?: boolean };
}

type PageEvent = Event & { persisted?: boolean };

export const page = globalThis as unknown as Page;

export const isOffline = (): boolean => page.navigator?.onLine === false;

/**
 * Until `signal` aborts, calls `wake` when the device or the page is back, and a socket from before may be dead
 * without knowing it. Calls `leave` when the page enters the back/forward cache, which would keep its sockets open.
 */
export function watchDevice(
  wake: (networkChanged?: boolean) => void,
  leave: () => void,
  signal: AbortSignal,
): void {
  const on = (target: EventTarget | undefined, type: string, listener: (event: PageEvent) => unknown) => {
    target?.addEventListener?.(type, listener);
    onAbort(signal, () => target?.removeEventListener?.(type, listener));
  };
  const { document, window: scope = page } = page;
  on(scope, 'online', () => wake(true));
  on(scope, 'pageshow', (event) => event.persisted && wake(true));
  on(scope, 'pagehide', (event) => event.persisted && leave());
  on(document, 'visibilitychange', () => document!.hidden || wake());
  // A laptop that sleeps and wakes fires no event, but its clock jumps.
  let tickedAt = Date.now();
  const clock = setInterval(() => {
    if (Date.now() - tickedAt > ASLEEP_MS) wake();
    tickedAt = Date.now();
  }, CLOCK_TICK_MS);
  onAbort(signal, () => clearInterval(clock));
}
