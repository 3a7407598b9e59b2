import assert from 'node:assert/strict';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, describe, test, type TestContext } from 'node:test';
import { Clients, serviceToken, startTestServer } from '../support/server.ts';
import { CHECKOUT, CURRENT_NODE_ENV, launch, run, SYSTEM_ENV } from './program.ts';
import { freshClone, needsRegistry, project } from './workspace.ts';

const SERVE = ['--http-port', '0', '--ws-port', '0', '--workers', '2'];
const NPX_SERVE = ['npx', '--no', 'ringcast', 'serve', ...SERVE];
const TSC = [
  process.execPath,
  join(CHECKOUT, 'node_modules/typescript/bin/tsc'),
  '--strict',
  '--module',
  'nodenext',
];
const { devDependencies } = JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8'));
const asInCheckout = (...names: string[]) => names.map((name) => `${name}@${devDependencies[name]}`);

const folder = mkdtempSync(join(tmpdir(), 'ringcast-packages-'));
after(() => rmSync(folder, { recursive: true, force: true }));

const systemNode = await run(folder, ['node', '--version']).catch(() => 'absent');
const onNode20 = {
  skip: !process.env.CI && !systemNode.startsWith('v20.') && `the system's Node is ${systemNode}`,
};

/** Starts a development server, checks that it delivers and has its console, and says how it runs. */
async function serve(t: TestContext, cwd: string, command: string[], env: NodeJS.ProcessEnv) {
  const program = launch(t, cwd, command, { ...env, XDG_CACHE_HOME: folder });
  const link = new URL(await program.prints(/^(http\S+\/console#token=\S+)$/));
  const token = link.hash.replace('#token=', '');
  const server = new Clients(link.origin, `ws://${link.host}/ws`);
  t.after(() => server.closeClients());

  const reader = await server.connect(token);
  await reader.subscribe('console.playground');
  await server.http('POST', '/console/sample?interval_ms=1', { token });
  assert.match((await reader.message('message.complete')).data.content, /^This answer is scripted/);
  const page = await server.http('GET', '/console', { token: null });
  assert.match(page.text, /Sign in to the console/);
  return {
    page: page.text,
    shards: (await server.http('GET', '/v1/stats', { token })).json.shards.length,
    nodeWarnings: program.lines.filter((line) => line.includes('cannot pass sockets to threads')),
  };
}

/** Each of these is made once, when a test first needs it. */
function once<Value>(make: () => Promise<Value>): () => Promise<Value> {
  let made: Promise<Value> | undefined;
  return () => (made ??= make());
}

const clone = once(() => freshClone(join(folder, 'clone')));
const pack = async (...args: string[]) =>
  (await run(await clone(), ['npm', 'pack', '--silent', '--pack-destination', folder, ...args]))
    .split('\n')
    .map((name) => join(folder, name));
const EMBEDDING = `
  import { startServer, type RunningServer } from 'ringcast';
  const server: RunningServer = await startServer({ httpPort: 0, wsPort: 0, workers: 1, logLevel: 'silent' }, {});
  // @ts-expect-error The port is a number.
  server.httpPort satisfies string;
  console.log((await fetch(server.url + '/healthz')).status);
  await server.close();`;
const fromTarball = once(async () =>
  project(join(folder, 'tarball'), [...(await pack()), ...asInCheckout('@types/node')], {
    'embed.ts': EMBEDDING,
  }),
);
const fromGit = once(async () => project(join(folder, 'git'), [`git+file://${await clone()}`]));

describe('the packages', { ...(await needsRegistry()), timeout: 480_000 }, () => {
  let checkoutPage: string;

  test('npm start in a fresh clone installs what it needs, builds nothing, and runs with threads', async (t) => {
    const { shards, page } = await serve(t, await clone(), ['npm', 'start', '--', ...SERVE], SYSTEM_ENV);
    checkoutPage = page;
    assert.equal(shards, 2);
    assert.ok(!existsSync(join(await clone(), 'dist')));
    assert.equal(await run(await clone(), ['git', 'status', '--porcelain']), '');
  });

  test('a later run installs nothing', async (t) => {
    const program = launch(t, await clone(), ['npm', 'run', 'ringcast', '--', '--version']);
    await program.prints(/^(\d+\.\d+\.\d+)$/);
    assert.doesNotMatch(program.lines.join('\n'), /Installing/);
  });

  for (const [source, installed] of Object.entries({ 'npm pack': fromTarball, 'a git URL': fromGit })) {
    describe(`the server, installed from ${source}`, () => {
      test('is compiled JavaScript, and brings neither node nor the build tools', async () => {
        const modules = join(await installed(), 'node_modules');
        const files = readdirSync(join(modules, 'ringcast'), { recursive: true }) as string[];
        assert.ok(files.includes('dist/server/cli/main.js'));
        assert.deepEqual(
          files.filter((file) => /^(?!node_modules).*(?<!\.d)\.tsx?$/.test(file)),
          [],
        );
        assert.deepEqual(
          ['node', 'esbuild', 'typescript', 'react'].filter((name) => existsSync(join(modules, name))),
          [],
        );
      });

      test("runs with threads on Node 26, with the checkout's console", async (t) => {
        const { shards, nodeWarnings, page } = await serve(t, await installed(), NPX_SERVE, CURRENT_NODE_ENV);
        assert.deepEqual({ shards, nodeWarnings }, { shards: 2, nodeWarnings: [] });
        assert.ok(page === checkoutPage, 'The packaged console differs');
      });

      test('runs without threads on Node 20, and names the version needed once', onNode20, async (t) => {
        const { shards, nodeWarnings } = await serve(t, await installed(), NPX_SERVE, SYSTEM_ENV);
        assert.equal(shards, 1);
        assert.equal(nodeWarnings.length, 1);
        assert.match(nodeWarnings[0], /Node 20\..* 26\.10/);
      });
    });
  }

  test('an application embeds the server, with types', async () => {
    await run(await fromTarball(), [...TSC, '--types', 'node', '--skipLibCheck', 'embed.ts']);
    assert.equal(await run(await fromTarball(), [process.execPath, 'embed.js']), '200');
  });

  test('the client and the hooks install without the server, with types, and run', async () => {
    await using server = await startTestServer();
    const app = `
      import { PubSub } from '@ringcast/client';
      import { Batch } from '@ringcast/client/batch';
      import { RingcastProvider, useStream } from '@ringcast/react';
      import { renderToString } from 'react-dom/server';
      const client = new PubSub({ url: '${server.url}', token: '${serviceToken}' });
      const subscription = await client.subscribe<{ count: number }>('news');
      const batch = new Batch(client);
      batch.publish('news', { data: { count: 7 } });
      await batch.commit();
      function Answer() {
        const { status } = useStream('news');
        // @ts-expect-error The status is a word.
        status satisfies number;
        return <p>{status}</p>;
      }
      for await (const { data } of subscription) {
        // @ts-expect-error The data has the type that was asked for.
        data.count satisfies string;
        console.log(data.count, renderToString(<RingcastProvider client={client}><Answer /></RingcastProvider>));
        break;
      }
      client.disconnect();`;
    const packages = [
      ...(await pack('-w', 'clients/js', '-w', 'clients/react')),
      ...asInCheckout('react', 'react-dom', '@types/react', '@types/react-dom'),
    ];
    const installed = await project(join(folder, 'sdks'), packages, { 'app.tsx': app });
    assert.ok(!existsSync(join(installed, 'node_modules/ringcast')));
    await run(installed, [...TSC, '--jsx', 'react-jsx', 'app.tsx']);
    assert.equal(await run(installed, ['node', 'app.js']), '7 <p>idle</p>');
  });
});
