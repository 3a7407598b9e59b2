import { connectionLost } from '../error.ts';
import { FALLBACK_AFTER_MS } from '../limits.ts';
import type { Rest } from '../rest.ts';
import type { Link, LinkEvents } from './link.ts';
import { openSocket, webSocketLink, type WebSocketClass } from './websocket-link.ts';

export interface TransportOptions {
  /** `auto`, the default, uses SSE and REST where a WebSocket cannot be had. */
  transport?: 'auto' | 'websocket' | 'sse';
  /** In place of the runtime's own. Node 20 has none, and without this it subscribes over SSE. */
  WebSocket?: WebSocketClass;
}

export async function openLink(
  rest: Rest,
  { transport, WebSocket = globalThis.WebSocket }: TransportOptions,
  token: string,
  events: LinkEvents,
): Promise<Link> {
  const { signal } = events;
  const url = rest.url.replace('http', 'ws') + '/ws';
  const waitMs = transport === 'websocket' ? rest.timing.timeoutMs : FALLBACK_AFTER_MS;
  const trySocket = () =>
    transport !== 'sse' && WebSocket ? openSocket(WebSocket, url, waitMs, signal).catch(() => {}) : undefined;
  let socket = await trySocket();
  if (!socket) {
    // A WebSocket does not say why it failed, and this does.
    await rest.checkHealth(signal);
    // The server is up, but perhaps only just: it takes a second failure to show that WebSocket is blocked.
    socket = await trySocket();
  }
  if (socket && !signal.aborted) return webSocketLink(socket, token, rest.timing.heartbeatMs, events);
  // Few pages ever need it.
  if (transport !== 'websocket') return (await import('./sse-link.ts')).sseLink(rest, events);
  throw connectionLost(`Cannot open a WebSocket to ${url}`);
}
