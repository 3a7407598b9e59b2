import { quote, RingcastError } from '../../core/errors.ts';
import { allowsOrigin } from './cors.ts';
import { TrustedProxies } from './proxies.ts';
import type { RequestHead } from './wire/plain-upgrade.ts';

/** Orchestrators probe these in plaintext, and they carry no token. */
const PROBES = /^\/(healthz|readyz)\/?$/;

/** Runs before any route or WebSocket handshake. It refuses by throwing. */
export type Guard = (request: RequestHead, path: string) => void;

export interface GuardOptions {
  readonly requiresTls: boolean;
  readonly trustedProxies: readonly string[];
  readonly corsOrigins: readonly string[];
}

export function createGuard({ requiresTls, trustedProxies, corsOrigins }: GuardOptions): Guard {
  const proxies = new TrustedProxies(trustedProxies);
  return (request, path) => {
    if (
      requiresTls &&
      !('encrypted' in request.socket) &&
      !PROBES.test(path) &&
      !proxies.vouchForTls(request)
    ) {
      throw new RingcastError(
        'tls_required',
        'Use https:// or wss://. A proxy that ends TLS must be in TRUSTED_PROXIES and send X-Forwarded-Proto',
      );
    }
    const { origin } = request.headers;
    if (origin !== undefined && !allowsOrigin(corsOrigins, origin) && !isOwnOrigin(request, origin))
      throw new RingcastError('forbidden', `The origin ${quote(origin)} is not in CORS_ORIGINS`);
  };
}

/** The console is a page of this server. */
function isOwnOrigin({ headers }: RequestHead, origin: string): boolean {
  return URL.canParse(origin) && new URL(origin).host === (headers[':authority'] ?? headers.host);
}
