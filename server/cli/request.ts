import { request as httpRequest, type ClientRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { text } from 'node:stream/consumers';
import { RingcastError, type Failure } from '../../core/errors.ts';
import type { Target } from './target.ts';

const USE_PUBLIC_URL = 'pass --url https://<its public name> --token "$(ringcast token --service)"';
const REASONS: Readonly<Record<string, string>> = {
  ECONNREFUSED: 'no server is listening there',
  ERR_TLS_CERT_ALTNAME_INVALID: `its certificate is for another name; ${USE_PUBLIC_URL}`,
  DEPTH_ZERO_SELF_SIGNED_CERT:
    "its certificate is self-signed; set NODE_EXTRA_CA_CERTS to the certificate's file",
};

export interface Call {
  readonly method: 'GET' | 'POST';
  readonly path: string;
  readonly query?: Record<string, string | number | undefined>;
  readonly headers?: Record<string, string>;
  /** Give up when the server is silent for this long. */
  readonly idleTimeoutMs?: number;
  /** Writes the body and ends the request. The answer may come before it does. */
  send(request: ClientRequest): void;
}

/** Resolves to a successful response. Rejects with the server's own error, or with `unavailable`. */
export async function call(target: Target, { path, query = {}, ...details }: Call): Promise<IncomingMessage> {
  const url = new URL(target.url);
  url.pathname = url.pathname.replace(/\/$/, '') + path;
  for (const [name, value] of Object.entries(query))
    if (value !== undefined) url.searchParams.set(name, String(value));
  // Loopback is as private as TLS. A production host believes this if it trusts a proxy on its own machine.
  const headers = { ...details.headers, ...(target.isLocal && { 'x-forwarded-proto': 'https' }) };
  const response = await exchange(url, await target.token(), { ...details, headers });
  if (response.statusCode! < 300) return response;
  throw refusal(response.statusCode!, await text(response), url);
}

function exchange(url: URL, token: string, details: Omit<Call, 'path'>): Promise<IncomingMessage> {
  if (!/^[!-~]+$/.test(token)) throw new Error('The token is empty, or has spaces or other stray characters');
  return new Promise((resolve, reject) => {
    const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, {
      method: details.method,
      headers: { authorization: `Bearer ${token}`, ...details.headers },
      timeout: details.idleTimeoutMs ?? 0,
    });
    request.on('response', resolve);
    request.on('timeout', () => request.destroy(new Error('it does not answer')));
    request.on('error', (error: NodeJS.ErrnoException) => {
      const reason = REASONS[error.code ?? ''] ?? error.message.trim();
      reject(new RingcastError('unavailable', `Cannot reach ${url.origin}: ${reason}`));
    });
    details.send(request);
  });
}

function refusal(status: number, body: string, url: URL): Error {
  try {
    const failure = JSON.parse(body) as Failure;
    if (failure.code === 'tls_required') {
      const cure = `${USE_PUBLIC_URL}, or, on its own machine, add loopback to its TRUSTED_PROXIES`;
      return new RingcastError(failure.code, `${url.origin} takes only TLS: ${cure}`);
    }
    if (typeof failure.code === 'string' && failure.message) return RingcastError.from(failure);
  } catch {
    // Not Ringcast's answer, but a proxy's or another program's.
  }
  const message = `${url.origin} answered with status ${status}; is that a Ringcast server?`;
  return status >= 500 ? new RingcastError('unavailable', message) : new Error(message);
}

export function topicPath(topic: string, resource: string): string {
  return `/v1/topics/${encodeURIComponent(topic)}/${resource}`;
}
