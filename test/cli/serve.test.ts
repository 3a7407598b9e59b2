import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { SETTINGS } from '../../server/settings/index.ts';
import { needs } from '../support/needs.ts';
import { openTerminal } from './terminal.ts';

test('--version is the package’s, and every setting is a flag of serve', async (t) => {
  const { ringcast } = openTerminal(t);
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  assert.deepEqual(await ringcast('--version').done, { status: 0, stdout: `${version}\n`, stderr: '' });
  const { stdout } = await ringcast('serve', '--help').done;
  for (const { env } of Object.values(SETTINGS))
    assert.ok(stdout.includes(`--${env.toLowerCase().replaceAll('_', '-')} `), env);
});

test(
  'the printed curl lines subscribe and publish as they are, and no token is logged',
  needs('curl'),
  async (t) => {
    const terminal = openTerminal(t);
    const server = await terminal.serve('--workers', '2', '--log-level', 'trace');
    const banner = server.output.stdout;
    const [subscribe, publish] = banner.match(/^curl .*/gm);
    const reader = terminal.shell(subscribe);
    await reader.prints(/event: subscribed/);
    const { id } = JSON.parse((await terminal.shell(publish).done).stdout);
    await reader.prints(new RegExp(`${id}.*Hello`));

    const tokens = [...new Set(banner.match(/eyJ[\w.-]+/g))];
    assert.equal(tokens.length, 3);
    const statuses = [];
    for (const token of tokens) {
      statuses.push((await fetch(`${server.url}/v1/topics`, { headers: { authorization: token } })).status);
      for (const path of [
        `/v1/subscribe?topics=a..b&token=${token}`,
        `/v1/subscribe?topics=a&token=${token}xx`,
        `/nowhere?token=${token}`,
      ])
        assert.ok(!(await (await fetch(server.url + path)).text()).includes(token));
      const socket = new WebSocket(`${server.url}/ws?token=${token}`);
      await once(socket, 'open');
      socket.send(`{"type":"auth","token":"${token}"`);
      socket.close();
      await once(socket, 'close');
    }
    assert.deepEqual(statuses, [403, 403, 200]);
    server.child.kill('SIGTERM');
    const { status, stdout, stderr } = await server.done;
    assert.equal(status, 0);
    assert.doesNotMatch(stdout.slice(banner.length) + stderr, /eyJ/);
  },
);

test('one Ctrl-C that arrives twice stops cleanly, and takes the development key with it', async (t) => {
  const terminal = openTerminal(t);
  const server = await terminal.serve('--workers', '0');
  const keys = join(terminal.folder, '.cache', 'ringcast');
  assert.deepEqual(
    readdirSync(keys).map((name) => statSync(join(keys, name)).mode & 0o777),
    [0o600, 0o600],
  );
  const socket = new WebSocket(`${server.url}/ws?token=${/eyJ\S+/.exec(server.output.stdout)[0]}`);
  await once(socket, 'message');
  const closed = once(socket, 'close');
  server.child.kill('SIGINT');
  server.child.kill('SIGTERM');
  assert.equal((await closed)[0].code, 1012);
  assert.equal((await server.done).status, 0);
  assert.deepEqual(readdirSync(keys), []);
});

test('a later signal does not wait for an open stream', async (t) => {
  const terminal = openTerminal(t);
  const server = await terminal.serve('--workers', '0', '--drain-timeout', '120');
  const reader = terminal.ringcast('subscribe', 'a', '--text');
  terminal.ringcast('pipe', 'a', '--format', 'text').child.stdin.write('unfinished');
  await reader.prints(/unfinished/);
  server.child.kill('SIGINT');
  await server.prints(/Draining/);
  await sleep(600); // Sooner than this, it would count as the same key press.
  server.child.kill('SIGINT');
  assert.equal((await server.done).status, 130);
});

test('a start that fails says why in a line', async (t) => {
  const terminal = openTerminal(t);
  writeFileSync(join(terminal.folder, 'rules.yaml'), 'rules:\n  - pattern: a\n    requires: true\n');
  const { url } = await terminal.serve('--workers', '0');
  for (const [args, message] of [
    [['--workers', 'many'], /WORKERS/],
    [['--rules-file', 'rules.yaml'], /RULES_FILE.*rule 1.*"requires"/],
    [['--workers', '1', '--ws-port', '0'], new RegExp(new URL(url).port)],
  ]) {
    const { status, stderr } = await terminal.ringcast('serve', ...args).done;
    assert.equal(status, 1);
    assert.match(stderr, message);
    assert.match(stderr, /^error: .*\n$/);
  }
});
