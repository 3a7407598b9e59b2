import { readFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const SOURCES = new URL('../../clients/console/', import.meta.url);

/**
 * The console as one document with its script and styles inside, so that hosts of different versions behind one
 * address cannot mix their files. Only a checkout has the sources and esbuild; the package ships the result.
 */
export async function bundlePage(): Promise<string> {
  const { outputFiles } = await build({
    entryPoints: ['main.tsx', 'styles/index.css'],
    absWorkingDir: fileURLToPath(SOURCES),
    outdir: 'out',
    write: false,
    bundle: true,
    minify: true,
    format: 'esm',
    target: ['es2022', 'chrome123', 'firefox120', 'safari17.5'],
    conditions: ['ringcast-source'],
    define: { 'process.env.NODE_ENV': '"production"' },
  });
  const output = (extension: string): string =>
    outputFiles.find(({ path }) => path.endsWith(extension))!.text;
  return (await readFile(new URL('index.html', SOURCES), 'utf8'))
    .replace('<!-- styles -->', () => `<style>${output('.css')}</style>`)
    .replace('<!-- script -->', () => `<script type="module">${output('.js')}</script>`);
}
