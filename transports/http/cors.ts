import type { Exchange } from './exchange.ts';

export function allowsOrigin(allowed: readonly string[], origin: string): boolean {
  return allowed.includes('*') || allowed.includes(origin);
}

/** As header lines, for an answer to a request that has not been parsed. */
export function corsLinesFor(allowed: readonly string[], head: Buffer): string[] {
  const origin = /\r\norigin: *([!-~]+)\r\n/i.exec(head.toString('latin1'))?.[1];
  if (origin === undefined || !allowsOrigin(allowed, origin)) return [];
  return Object.entries(headersFor(origin)).map(([name, value]) => `${name}: ${value}`);
}

function headersFor(origin: string): Record<string, string> {
  return {
    'access-control-allow-origin': origin,
    'access-control-allow-credentials': 'true',
    'access-control-expose-headers': 'Retry-After, X-Vercel-AI-UI-Message-Stream',
  };
}

/**
 * Sets the CORS headers, and answers a preflight; returns whether it did. The origin is echoed, so that
 * `withCredentials` works. That gives a page nothing, since no request is ever authenticated by a cookie.
 */
export function applyCors(exchange: Exchange): boolean {
  const { request, response, context } = exchange;
  const origin = exchange.header('origin');
  const allowed = origin !== undefined && allowsOrigin(context.settings.corsOrigins, origin);
  response.setHeader('vary', 'Origin');
  if (allowed) {
    for (const [name, value] of Object.entries(headersFor(origin))) response.setHeader(name, value);
  } else if (origin !== undefined && exchange.path === '/healthz') {
    // The one place where a page may read that its origin is refused, which is all that it can read there.
    response.setHeader('access-control-allow-origin', '*');
  }
  if (request.method !== 'OPTIONS') return false;
  if (allowed) {
    const asked = exchange.header('access-control-request-headers');
    response.setHeader('access-control-allow-methods', 'GET, POST, PUT, DELETE, OPTIONS');
    response.setHeader(
      'access-control-allow-headers',
      asked ?? 'Authorization, Content-Type, Idempotency-Key, Last-Event-ID',
    );
    response.setHeader('access-control-max-age', '7200');
  }
  exchange.reply(204);
  return true;
}
