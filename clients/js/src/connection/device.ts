import { ASLEEP_MS, onAbort } from '../timing.ts';

const CLOCK_TICK_MS = 1000;

export interface DeviceListener {
  /** The device or the page is back, and a socket from before may be dead without knowing it. */
  wake(networkChanged: boolean): void;
  /** The page enters the back/forward cache, where its sockets would stay open with nobody behind them. */
  leave(): void;
}

export const isOffline = (): boolean => globalThis.navigator?.onLine === false;

/** Tells `listener` what happens to the device, until `signal` aborts. */
export function watchDevice({ wake, leave }: DeviceListener, signal: AbortSignal): void {
  const on = (target: EventTarget | undefined, type: string, listener: (event: Event) => unknown) => {
    target?.addEventListener?.(type, listener);
    onAbort(signal, () => target?.removeEventListener?.(type, listener));
  };
  const scope = globalThis.window ?? globalThis;
  const { document } = globalThis;
  on(scope, 'online', () => wake(true));
  on(scope, 'pageshow', (event) => (event as PageTransitionEvent).persisted && wake(true));
  on(scope, 'pagehide', (event) => (event as PageTransitionEvent).persisted && leave());
  on(document, 'visibilitychange', () => document.hidden || wake(false));
  // A laptop that sleeps and wakes fires no event, but its clock jumps.
  let tickedAt = Date.now();
  const clock = setInterval(() => {
    if (Date.now() - tickedAt > ASLEEP_MS) wake(false);
    tickedAt = Date.now();
  }, CLOCK_TICK_MS);
  onAbort(signal, () => clearInterval(clock));
}
