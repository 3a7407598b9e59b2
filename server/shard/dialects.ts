import type { Context } from '../../transports/context.ts';
import type { Route } from '../../transports/http/route.ts';
import type { Recognizer } from '../../transports/ws/session.ts';
import type { HostConfig } from '../host-config.ts';

export interface Dialects {
  readonly routes: readonly Route[];
  readonly recognizers: readonly Recognizer[];
  close(): Promise<void>;
}

/** Starts the dialects that are turned on, and what they share with the native protocol. */
export async function startDialects(_context: Context, _config: HostConfig): Promise<Dialects> {
  return { routes: [], recognizers: [], async close() {} };
}
