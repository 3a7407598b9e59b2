import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';

/** All that a guard or a handshake may read. */
const HEADER_NAMES = [
  'host',
  'connection',
  'upgrade',
  'origin',
  'authorization',
  'forwarded',
  'x-forwarded-proto',
  'sec-websocket-key',
  'sec-websocket-version',
  'sec-websocket-protocol',
  'content-length',
  'transfer-encoding',
] as const;
const MAX_BYTES = 8192;
const FIRST_BYTE = 'G'.charCodeAt(0);
const WHOLE_HEAD = /^GET \/[!-~]* HTTP\/1\.1\r\n(?:[\w-]+:[ -~]*\r\n)+\r\n$/;
const ASKS_TO_UPGRADE = /^(?:keep-alive, ?)?upgrade$/i;

type HeaderName = (typeof HEADER_NAMES)[number];

const NAMES = new Map<string, HeaderName>(HEADER_NAMES.map((name) => [name, name]));

/** What is known of a request before its body. Node's own requests are such. */
export interface RequestHead extends Pick<IncomingMessage, 'method' | 'url' | 'socket'> {
  readonly headers: { readonly [Name in HeaderName | ':authority']?: string | undefined };
}

/**
 * Reads a WebSocket handshake that came whole in a socket's first read, as nearly all do. That saves setting
 * up Node's parser and request for the socket, only to take them down again. It refuses nothing: anything
 * unusual, such as a body or a repeated header, is left to Node.
 */
export function readPlainUpgrade(bytes: Buffer, socket: Socket): RequestHead | undefined {
  if (bytes[0] !== FIRST_BYTE || bytes.length > MAX_BYTES) return undefined;
  const text = bytes.toString('latin1');
  if (!WHOLE_HEAD.test(text)) return undefined;
  const headers: { [Name in HeaderName]?: string } = {};
  for (let start = text.indexOf('\n') + 1, end; start < text.length - 2; start = end + 2) {
    const colon = text.indexOf(':', start);
    const name = NAMES.get(text.slice(start, colon).toLowerCase());
    end = text.indexOf('\r', colon);
    if (name === undefined) continue;
    if (headers[name] !== undefined) return undefined;
    headers[name] = text.slice(colon + 1, end).trim();
  }
  const isPlain =
    headers.upgrade?.toLowerCase() === 'websocket' &&
    ASKS_TO_UPGRADE.test(headers.connection ?? '') &&
    headers.host !== undefined &&
    (headers['content-length'] ?? headers['transfer-encoding']) === undefined;
  return isPlain ? { method: 'GET', url: text.slice(4, text.indexOf(' ', 4)), socket, headers } : undefined;
}
