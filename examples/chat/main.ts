import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { build } from 'esbuild';
import { completeEnvironment, exit, provideRingcast } from '../environment.ts';

// For development only: this builds the page, and starts whatever the backend needs beside it.
await completeEnvironment();
await provideRingcast();
await build({
  absWorkingDir: import.meta.dirname,
  entryPoints: ['page/index.html', 'page/main.tsx', 'page/style.css'],
  loader: { '.html': 'copy' },
  outdir: 'dist',
  bundle: true,
  minify: true,
  sourcemap: true,
  format: 'esm',
  conditions: ['ringcast-source'],
});

if (process.argv.includes('--python')) {
  const python = spawn(process.env.PYTHON || 'python3', [join(import.meta.dirname, 'python/app.py')], {
    stdio: 'inherit',
  });
  python.on('error', (error) => exit(`${error.message}. Set PYTHON to an interpreter.`));
  python.on('exit', (code) => process.exit(code ?? 0));
  for (const signal of ['SIGINT', 'SIGTERM'] as const) process.on(signal, () => python.kill(signal));
} else await import('./node/app.ts');
