import { createKeyLookup } from '../../auth/api-keys.ts';
import type { Route } from '../../transports/http/route.ts';
import { STRING } from '../../transports/schema/shapes.ts';
import type { MetricTable } from './metric-table.ts';

const CONTENT_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

export interface MetricsAccess {
  readonly isPublic: boolean;
  /** Opens this route alone, so that a scraper need not hold an admin's rights. */
  readonly token: string | undefined;
}

/** `sample` brings the answering shard's row up to date. */
export function metricsRoute(
  table: MetricTable,
  sample: () => void,
  { isPublic, token }: MetricsAccess,
): Route {
  const findScraper = createKeyLookup(
    token ? [{ key: token, name: 'scraper', admin: false, grants: undefined }] : [],
  );
  return {
    method: 'GET',
    path: '/metrics',
    doc: {
      summary: "This host's metrics, for Prometheus (admin)",
      open: isPublic,
      response: STRING,
      responseType: CONTENT_TYPE,
    },
    async handle(exchange) {
      const presented = exchange.header('authorization')?.replace(/^bearer\s+/i, '') ?? '';
      if (!isPublic && !findScraper(presented)) await exchange.identifyAdmin();
      // Most shards are never scraped, and need not load the library.
      const { expose } = await import('./exposition.ts');
      sample();
      const text = await expose(exchange.context, table);
      exchange.response
        .writeHead(200, { 'content-type': CONTENT_TYPE, 'cache-control': 'no-store' })
        .end(text);
    },
  };
}
