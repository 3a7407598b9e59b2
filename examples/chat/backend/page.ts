import { basename, extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

export type Files = ReadonlyMap<string, { type: string; text: string }>;

const TYPES: Record<string, string> = { '.html': 'text/html', '.css': 'text/css', '.js': 'text/javascript' };

/** The page's files by path, built in memory so that the example has no build step. */
export async function bundlePage(): Promise<Files> {
  const { outputFiles } = await build({
    entryPoints: ['index.html', 'main.tsx', 'style.css'],
    absWorkingDir: fileURLToPath(new URL('../page', import.meta.url)),
    loader: { '.html': 'copy' },
    outdir: 'out',
    write: false,
    bundle: true,
    format: 'esm',
    conditions: ['ringcast-source'],
  });
  return new Map(
    outputFiles.map(({ path, text }) => [
      `/${basename(path).replace('index.html', '')}`,
      { type: `${TYPES[extname(path)]}; charset=utf-8`, text },
    ]),
  );
}
