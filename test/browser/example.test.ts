import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { describe, test, type TestContext } from 'node:test';
import { isDeepStrictEqual } from 'node:util';
import type { Page } from 'playwright-core';
import { CHECKOUT } from '../packaging/program.ts';
import { eventually } from '../support/inbox.ts';
import { SECRET } from '../support/server.ts';
import { assertMarkupIsText, button, inChromium, MARKUP, openTab } from './browser.ts';
import { startExample } from './example.ts';
import { startProvider } from './provider.ts';

const PYTHON = join(CHECKOUT, 'clients/python/.venv/bin/python');
const noPython =
  !existsSync(PYTHON) && !process.env.CI && 'clients/python/.venv is missing: see docs/python.md';
const BACKENDS = [
  { name: 'Node', script: ['example'], skip: false },
  { name: 'Python', script: ['example', '--', '--python'], skip: noPython },
];

const shows = (page: Page, text: string) => page.locator('.assistant').last().getByText(text).waitFor();

/** The messages that `useChat` gave the page, from the props of the components that show them. */
function messagesIn(page: Page): Promise<any[]> {
  return page.evaluate(() => {
    const log: any = document.querySelector('[role=log]');
    const props = log?.[Object.keys(log).find((key) => key.startsWith('__reactProps'))!];
    return JSON.parse(JSON.stringify(props?.children[0].map((element) => element.props.message) ?? []));
  });
}

async function signIn(t: TestContext, url: string, name: string): Promise<Page> {
  const page = await openTab(t, url);
  await page.getByLabel('Name').fill(name);
  await page.getByLabel('Password').fill('a long password');
  await page.keyboard.press('Enter');
  await button(page, 'Send').waitFor();
  return page;
}

async function ask(page: Page, question: string): Promise<void> {
  await page.getByLabel('Question').fill(question);
  await button(page, 'Send').click();
}

/** A lone Ringcast host in a process of its own, which keeps nothing when it is killed. */
async function startHost(t: TestContext, cwd: string) {
  const spare = createServer().listen(0, '127.0.0.1');
  await once(spare, 'listening');
  const { port } = spare.address() as AddressInfo;
  await once(spare.close(), 'close');
  const url = `http://127.0.0.1:${port}`;
  const env = { HOST: '127.0.0.1', HTTP_PORT: String(port), WS_PORT: '0', WORKERS: '0', JWT_SECRET: SECRET };
  const start = () =>
    spawn(process.execPath, [join(CHECKOUT, 'server/cli/main.ts'), 'serve'], { cwd, env, stdio: 'ignore' });
  let host = start();
  t.after(() => host.kill('SIGKILL'));
  return {
    url,
    ready: () =>
      eventually(() =>
        fetch(`${url}/readyz`).then(
          ({ ok }) => ok,
          () => false,
        ),
      ),
    kill: () => (host.kill('SIGKILL'), once(host, 'exit')),
    restart: () => void (host = start()),
  };
}

describe('the example chat', inChromium, () => {
  test('starts by one command with no key, and a script answers', async (t) => {
    const page = await signIn(
      t,
      await startExample(t, ['example'], { DATABASE: ':memory:' }).prints(/^Chat +(\S+)/),
      'ada',
    );
    await page.getByText('Model: scripted').waitFor();
    await ask(page, MARKUP);
    await page.getByRole('heading', { name: 'Returns' }).waitFor();
    await assertMarkupIsText(page);
  });

  for (const { name, script, skip } of BACKENDS) {
    test(`on its ${name} backend`, { skip }, async (t) => {
      const folder = mkdtempSync(join(tmpdir(), 'ringcast-chat-'));
      const [provider, host] = [await startProvider(t), await startHost(t, folder)];
      const model = { OPENAI_BASE_URL: provider.url, OPENAI_MODEL: 'small', OPENAI_API_KEY: 'key' };
      const DATABASE = join(folder, 'chat.db');
      const example = startExample(t, script, { ...model, RINGCAST_URL: host.url, DATABASE, PYTHON });
      const [url] = await Promise.all([example.prints(/^Chat +(\S+)/), host.ready()]);
      const database = new DatabaseSync(DATABASE, { readOnly: true, timeout: 5000 });
      t.after(() => (database.close(), rmSync(folder, { recursive: true })));
      const first = await signIn(t, url, 'ada');
      const second = await first.context().newPage();
      await second.goto(first.url());
      await button(second, 'Send').waitFor();
      const tabs = [first, second];

      /** Waits until the saved answer has these texts, and each tab is at rest with exactly the saved chat. */
      async function endsWith(...texts: string[]) {
        const row = database.prepare('SELECT messages FROM chats WHERE id = ?');
        const saved = () => JSON.parse(row.get(first.url().split('#')[1])!.messages as string);
        const savedTexts = () =>
          saved()
            .at(-1)
            .parts.flatMap(({ type, text }) => (type === 'text' && text) || []);
        await eventually(() => isDeepStrictEqual(savedTexts(), texts)).catch(() => {});
        assert.deepEqual(savedTexts(), texts);
        for (const tab of tabs) {
          await tab.locator('[role=log][aria-busy=false]').waitFor();
          await eventually(async () => isDeepStrictEqual(await messagesIn(tab), saved()), 5000).catch(
            () => {},
          );
          assert.deepEqual(await messagesIn(tab), saved());
          assert.deepEqual(await tab.getByRole('alert').allTextContents(), []);
        }
        return saved();
      }

      await t.test('two tabs and a reload, with a tool between two texts, and sources', async () => {
        await ask(first, 'Can I return it?');
        await second.getByRole('log').getByText('Can I return it?').waitFor();
        const search = await provider.nextCall();
        assert.deepEqual([search.request.headers.authorization, search.body.model], ['Bearer key', 'small']);
        search.say('Let me look.');
        search.finish('search_help', { query: 'label' });
        const { body, say, finish } = await provider.nextCall();
        assert.match(body.messages.at(-1).content, /within 30 days/);
        say('**Yés**, within');
        await shows(first, 'within');
        await Promise.all([first.reload(), say(' 30')]);
        await shows(first, 'within 30');
        say(` days. <img src=x>`);
        finish();
        await endsWith('Let me look.', `**Yés**, within 30 days. <img src=x>`);
        assert.equal(await first.locator('.assistant p + .tool + p strong').textContent(), 'Yés');
        const source = first.getByRole('link', { name: 'Returning an item' });
        assert.equal(await source.getAttribute('href'), 'https://example.com/help/returns');
        await shows(first, '<img src=x>');
      });

      await t.test(
        'a stop in the other tab hangs up on the model, and the answer can be regenerated',
        async () => {
          await ask(first, 'Tell me more');
          const { say, response } = await provider.nextCall();
          const words = setInterval(say, 10, 'more ');
          const hungUp = once(response, 'close').then(() => clearInterval(words));
          await shows(second, 'more more');
          await Promise.all([hungUp, button(second, 'Stop').click()]);
          await shows(first, 'Stopped');
          await endsWith((await messagesIn(first)).at(-1).parts.at(-1).text);

          await button(second, 'Regenerate').click();
          const again = await provider.nextCall();
          again.say('That is all.');
          again.finish();
          assert.equal((await endsWith('That is all.')).length, 4);
        },
      );

      await t.test('an approval in the other tab continues the message, through a reload', async () => {
        const refunds = () =>
          database
            .prepare('SELECT "order" FROM refunds')
            .all()
            .map(({ order }) => order);
        await ask(first, 'Refund 1042');
        const request = await provider.nextCall();
        request.say('If you agree.');
        request.finish('refund_order', { order: '1042' });
        await endsWith('If you agree.');
        assert.deepEqual(refunds(), []);
        await button(second, 'Approve').click();
        const { say, finish } = await provider.nextCall();
        say('It is');
        await shows(first, 'It is');
        await second.reload();
        await shows(second, 'It is');
        say(' refunded.');
        finish();
        await endsWith('If you agree.', 'It is refunded.');
        assert.deepEqual(refunds(), ['1042']);
      });

      await t.test(
        'a user who is refused the chat reads it once it is shared, but cannot write',
        async () => {
          const reader = await signIn(t, url, 'bob');
          const id = first.url().split('#')[1];
          assert.equal((await reader.request.get(`${url}/api/chats/${id}`)).status(), 404);
          await first.getByLabel('Share with').fill('bob');
          await button(first, 'Share').click();
          await reader.getByRole('link', { name: 'from ada' }).click();
          await first.getByText('Here now: ').waitFor();
          const write = await reader.request.post(`${url}/api/chat`, {
            data: { id, messages: [], streamId: 'a' },
          });
          assert.equal(write.status(), 404);
          tabs.push(reader);
        },
      );

      await t.test('the host is killed in mid-answer', async () => {
        await ask(first, 'Count');
        const { say, finish } = await provider.nextCall();
        say('One,');
        for (const tab of tabs) await shows(tab, 'One,');
        await host.kill();
        say(' two,');
        host.restart();
        await second.reload();
        for (const tab of tabs) await shows(tab, 'One, two,');
        say(' three.');
        finish();
        await endsWith('One, two, three.');
      });
    });
  }
});
