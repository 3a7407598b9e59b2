import type { Duplex } from 'node:stream';
import { quote, RingcastError } from '../../core/errors.ts';
import type { Context } from '../context.ts';
import { splitTarget } from '../http/exchange.ts';
import type { Route } from '../http/route.ts';
import type { RequestHead } from '../http/wire/plain-upgrade.ts';
import { shakeHands } from './handshake.ts';
import { NativeProtocol } from './native-protocol.ts';
import { type Recognizer, Session, type SessionOptions } from './session.ts';

const PATH = '/ws';
const PIPE_PATH = '/v1/pipe';

/** What a request gets that reaches the WebSocket path with no upgrade, as through a proxy that drops it. */
export const missedUpgradeRoute: Route = {
  method: 'GET',
  path: PATH,
  handle() {
    throw new RingcastError(
      'invalid_request',
      'This is a WebSocket endpoint; a proxy must pass on the Upgrade header',
    );
  },
};

export interface SocketDialects {
  readonly recognizers: readonly Recognizer[];
  /** By the name that a client gives as `?dialect=`, to be greeted in it before it has sent a frame. */
  readonly protocols: ReadonlyMap<string, SessionOptions['createProtocol']>;
}

/** Returns the handler of WebSocket handshakes. It throws to refuse one. */
export function createUpgrader(
  context: Context,
  { recognizers, protocols }: SocketDialects,
  acceptPipeLink: (socket: Duplex, head: Buffer) => void,
): (request: RequestHead, socket: Duplex, head: Buffer) => void {
  const native: SessionOptions = {
    context,
    recognizers,
    createProtocol: (session) => new NativeProtocol(session),
  };
  const optionsFor = (dialect: string | null): SessionOptions => {
    if (!dialect) return native;
    const createProtocol = protocols.get(dialect);
    if (createProtocol) return { context, recognizers: [], createProtocol };
    throw new RingcastError('not_found', `DIALECTS has no WebSocket dialect ${quote(dialect)}`);
  };
  return (request, socket, head) => {
    const { path, query } = splitTarget(request.url);
    if (path !== PATH && path !== `${PATH}/` && path !== PIPE_PATH)
      throw new RingcastError('not_found', `WebSocket is served at ${PATH}, not ${quote(path)}`);
    // Refused in the handshake, where a proxy can still try another host.
    context.shard.admission?.connecting();
    if (path === PIPE_PATH) return shakeHands(request, socket, head, () => acceptPipeLink(socket, head));
    // A browser behind a password-protected proxy sends that password, and its token in the auth frame.
    const header = request.headers.authorization?.replace(/^Basic .*/i, '');
    const token = header || query.get('token') || undefined;
    const options = optionsFor(query.get('dialect'));
    shakeHands(request, socket, head, () => new Session(options, socket, head, token));
  };
}
