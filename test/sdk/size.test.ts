import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import manifest from '../../clients/js/package.json' with { type: 'json' };

/** A bundler gives each `import()` a file of its own, which a page loads only if it pipes or falls back to SSE. */
const onDemand = {
  name: 'on-demand',
  setup: ({ onResolve }) =>
    onResolve({ filter: /./ }, ({ kind }) => (kind === 'dynamic-import' ? { external: true } : undefined)),
};

test('what a page loads of the client, minified, is under 10,000 bytes gzipped', async (t) => {
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(new URL('../../clients/js/src/index.ts', import.meta.url))],
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2022',
    write: false,
    plugins: [onDemand],
  });
  const sizeBytes = gzipSync(outputFiles[0].contents).length;
  t.diagnostic(`${sizeBytes} bytes`);
  assert.ok(sizeBytes < 10_000, `${sizeBytes} bytes`);
});

test('installing the client installs nothing else', () => {
  const { dependencies, optionalDependencies, peerDependencies = {}, peerDependenciesMeta } = manifest;
  const requiredPeers = Object.keys(peerDependencies).filter((name) => !peerDependenciesMeta[name]?.optional);
  assert.deepEqual([dependencies, optionalDependencies, requiredPeers], [undefined, undefined, []]);
});
