import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import type { Exchange } from '../../transports/http/exchange.ts';

interface Page {
  readonly plain: Buffer;
  readonly gzipped: Buffer;
  readonly headers: Readonly<Record<string, string>>;
}

let loading: Promise<Page> | undefined;

/** The page holds no data, so it needs no token. Everything that it shows does. */
export async function servePage(exchange: Exchange): Promise<void> {
  const page = await (loading ??= loadPage().catch((error: unknown) => {
    loading = undefined;
    throw error;
  }));
  const { response } = exchange;
  response.appendHeader('vary', 'Accept-Encoding');
  if (exchange.header('if-none-match') === page.headers.etag)
    return void response.writeHead(304, page.headers).end();
  const compress = /\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))/i.test(exchange.header('accept-encoding') ?? '');
  const body = compress ? page.gzipped : page.plain;
  if (compress) response.setHeader('content-encoding', 'gzip');
  response.writeHead(200, { ...page.headers, 'content-length': body.length }).end(body);
}

async function loadPage(): Promise<Page> {
  const html = import.meta.url.endsWith('.ts')
    ? await (await import('./bundle.ts')).bundlePage()
    : await readFile(new URL('console.html', import.meta.url), 'utf8');
  const headers = {
    'content-type': 'text/html; charset=utf-8',
    'content-security-policy': policyFor(html),
    'cache-control': 'no-cache',
    'referrer-policy': 'no-referrer',
    'x-content-type-options': 'nosniff',
    etag: `W/"${sha256(html)}"`,
  };
  return { plain: Buffer.from(html), gzipped: await promisify(gzip)(html), headers };
}

/** Only the page's own script and styles may run, they may talk only to this server, and no string can become HTML. */
function policyFor(html: string): string {
  const hashOf = (tag: string): string =>
    `'sha256-${sha256(new RegExp(`<${tag}[^>]*>(.*?)</${tag}>`, 's').exec(html)![1]!)}'`;
  return [
    "default-src 'none'",
    `script-src ${hashOf('script')}`,
    `style-src ${hashOf('style')}`,
    "connect-src 'self'",
    'img-src data:',
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ].join('; ');
}

function sha256(text: string): string {
  return createHash('sha256').update(text).digest('base64');
}
