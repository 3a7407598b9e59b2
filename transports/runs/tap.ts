import { Outbox } from '../../actors/connection/outbox.ts';
import type { Outlet } from '../../actors/connection/outlet.ts';
import { promised } from '../../actors/reply.ts';
import type { Shard } from '../../actors/shard.ts';
import { RingcastError } from '../../core/errors.ts';
import { NOBODY } from '../../core/limits/shares.ts';
import type { Message } from '../../core/message.ts';

export interface TapListener {
  message(message: Message): void;
  /** Messages were lost. */
  gap(): void;
}

export interface Tap {
  readonly openStreams: readonly string[];
  close(): void;
}

const NO_WIRE = { write: () => true, writableNeedDrain: false, writableLength: 0, once() {} };
const FROM_NOW = {
  start: { kind: 'since', timestamp: Number.MAX_SAFE_INTEGER },
  merge: 'never',
  maxBytes: 0,
} as const;

/** Lets the server itself read a topic from now on. It is no connection: no rule, limit or presence applies. */
export function tap(shard: Shard, topic: string, listener: TapListener): Promise<Tap> {
  const { feeds } = shard;
  const outlet: Outlet = {
    outbox: new Outbox(shard.connections, NO_WIRE),
    framing: undefined,
    // Deferred, so that a listener may publish without re-entering the feed that is handing this out.
    message: (message) => queueMicrotask(() => listener.message(message)),
    notify: ({ kind }) => kind === 'gap' && queueMicrotask(() => listener.gap()),
    tick: () => Infinity,
    close() {},
  };
  const subscription = feeds.add(topic, { tenant: NOBODY, runtime: shard.runtime, outlet, retired() {} });
  const close = (): void => {
    subscription.close(true);
    feeds.remove(subscription);
  };
  subscription.configure([
    { name: topic, joins: false, filter: undefined, throttleMs: 0, merge: 'neighbours' },
  ]);
  feeds.setNamed(subscription, true);
  return promised((done) =>
    feeds.read(subscription, FROM_NOW, (view) => {
      if (view instanceof RingcastError) return done((close(), view));
      subscription.live = true;
      done({ openStreams: view.openStreams, close });
    }),
  );
}
