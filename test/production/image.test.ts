import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { chmodSync, cpSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { buildInFolder } from './support/dockerfile.ts';
import { Host } from './support/host.ts';

const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const skip = process.env.CI || process.env.IMAGE_TEST ? false : 'It installs packages: set IMAGE_TEST=1';

test(
  "the Dockerfile's steps give a folder in which its command serves, and stops on SIGTERM",
  { skip },
  async (t) => {
    const folder = mkdtempSync(join(tmpdir(), 'ringcast-image-'));
    t.after(() => rmSync(folder, { recursive: true, force: true }));
    chmodSync(folder, 0o755);
    cpSync(process.execPath, join(folder, 'bin/node'));
    // Nothing of the checkout may be found: neither its tools, nor the npm run that started this test.
    const paths = process.env.PATH!.split(delimiter).filter((path) => !path.includes('node_modules'));
    const PATH = [join(folder, 'bin'), ...paths].join(delimiter);
    const inherited = Object.entries(process.env).filter(
      ([name]) => !/^npm_(?!config_(registry|cache)$)|^NODE_TEST/.test(name),
    );
    const environment = { ...Object.fromEntries(inherited), PATH, npm_config_prefer_offline: 'true' };
    const { root, workdir: cwd, env, describes } = await buildInFolder(CHECKOUT, folder, environment);
    assert.deepEqual(readdirSync(cwd).sort(), ['LICENSE', 'dist', 'node_modules', 'package.json']);
    assert.ok(!existsSync(join(cwd, 'node_modules/typescript')));

    const [uid, gid] = describes.USER.split(':').map(Number);
    assert.ok(uid > 0);
    const command = [...JSON.parse(describes.ENTRYPOINT), ...JSON.parse(describes.CMD)];
    const DATA_DIR = join(root, describes.VOLUME);
    const settings = { ...env, PATH, DATA_DIR, TRUSTED_PROXIES: 'loopback', NODE_COMPILE_CACHE: undefined };
    const host = await Host.start(t, settings, {
      command,
      cwd,
      ...(process.getuid?.() === 0 && { uid, gid }),
    });
    const [program, ...args] = JSON.parse(describes.HEALTHCHECK.replace(/.*? CMD /, ''));
    const checkHealth = () =>
      spawnSync(program, args, { cwd, env: { PATH, HTTP_PORT: String(host.port) } }).status;
    assert.equal(checkHealth(), 0);

    const headers = { 'x-forwarded-proto': 'https' };
    const reader = await host.sse('topics=a', undefined, headers);
    assert.equal(
      (await host.http('POST', '/v1/topics/a/messages', { body: { data: 1 }, headers })).status,
      200,
    );
    assert.equal((await reader.message()).data, 1);
    assert.match((await host.http('GET', '/console', { headers })).text, /<html/i);
    assert.equal((await host.http('GET', '/console')).json.code, 'tls_required');
    assert.equal(host.log.all.find(({ msg }) => msg === 'Listening').workers, 2);

    host.child.kill('SIGTERM');
    assert.equal(await host.exited, 0);
    assert.equal(checkHealth(), 1);
    assert.ok(existsSync(join(DATA_DIR, 'stopped-cleanly')));
  },
);
