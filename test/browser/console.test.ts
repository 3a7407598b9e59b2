import assert from 'node:assert/strict';
import { after, before, describe, test, type TestContext } from 'node:test';
import type { BrowserContextOptions, Page } from 'playwright-core';
import { eventually } from '../support/inbox.ts';
import { adminToken, serviceToken, startTestServer, type TestServer, token } from '../support/server.ts';
import { assertMarkupIsText, button, inChromium, MARKUP, openTab, reads } from './browser.ts';

let server: TestServer;
before(async () => (server = await startTestServer({ workers: 2 })));
after(() => server.close());

const heading = (page: Page, name: string) => page.getByRole('heading', { name, level: 1 }).waitFor();
const figure = (page: Page, name: string) => page.locator(`dt:text-is("${name}") + dd`);

async function openView(t: TestContext, view: string, options?: BrowserContextOptions): Promise<Page> {
  const page = await openTab(t, `${server.url}/console#token=${adminToken}`, options);
  await heading(page, 'Overview');
  await page.goto(`${server.url}/console#/${view}`);
  return page;
}

test('the page may load nothing, and is sent compressed and only when it has changed', async () => {
  const { headers } = await server.http('GET', '/console', { token: null });
  assert.match(headers.get('content-security-policy')!, /^default-src 'none'; script-src 'sha256-[^' ]+';/);
  assert.equal(headers.get('content-encoding'), 'gzip');
  const ask = (headers) => server.http('GET', '/console/', { token: null, headers });
  assert.equal((await ask({ 'if-none-match': headers.get('etag') })).status, 304);
  assert.equal((await ask({ 'accept-encoding': 'gzip;q=0' })).headers.get('content-encoding'), null);
});

test('only an admin may start the sample answer', async () => {
  const start = async (token: string | null, query = '') =>
    (await server.http('POST', `/console/sample${query}`, { token })).json.code;
  assert.equal(await start(null), 'unauthenticated');
  assert.equal(await start(serviceToken), 'forbidden');
  assert.equal(await start(adminToken, '?interval_ms=0'), 'invalid_request');
});

describe('the console', inChromium, () => {
  test('lets in only an admin, keeps the token out of the address, and signs out in every tab', async (t) => {
    const page = await openTab(t, `${server.url}/console#token=${serviceToken}`);
    await page.getByRole('alert').getByText('pubsub:admin').waitFor();
    assert.ok(!page.url().includes(serviceToken));
    await page.getByLabel('Admin token').fill(` Bearer ${adminToken} `);
    await page.keyboard.press('Enter');
    await heading(page, 'Overview');

    const second = await page.context().newPage();
    await second.goto(`${server.url}/console/#/topics`);
    await heading(second, 'Topics');
    await button(second, 'Sign out').click();
    await heading(page, 'Sign in');
    await page.reload();
    await heading(page, 'Sign in');
  });

  test('charts connections, message rates and each shard as they change', async (t) => {
    const page = await openView(t, 'overview');
    const lines = (name: string) => page.getByRole('img', { name }).locator('polyline');
    // On a scale of four, one connection is at a height of 75 and two are at 50.
    const connectionsLine = async () => (await lines('Connections').getAttribute('points'))!;
    await eventually(async () => (await connectionsLine()).endsWith(',75 100,75'));
    const reader = await server.connect();
    await reader.subscribe('charted');
    await reads(figure(page, 'Connections'), '2');
    await eventually(async () => {
      await server.publish('charted', 1);
      return Number(await figure(page, 'Delivered per second').textContent()) > 0;
    });
    assert.equal(await lines('Shard load').count(), 2);
    assert.match(await connectionsLine(), /,75 .*100,50$/);
    await reader.close();
  });

  test("lists topics, and shows a topic's history and members as text", async (t) => {
    const member = await server.connect(await token({ sub: 'ada', name: MARKUP, sessions: ['listed'] }));
    await member.subscribe('chat.session.listed');
    for (let count = 0; count < 50; count++) await server.publish('chat.session.listed', count);
    await server.publish('chat.session.listed', MARKUP);
    await server.publish('unlisted', 1);
    const page = await openView(t, 'topics');
    await page.getByRole('link', { name: 'unlisted' }).waitFor();
    await page.getByLabel('Name starts with').fill('chat.');
    await page.getByRole('link', { name: 'unlisted' }).waitFor({ state: 'detached' });
    await page.getByRole('link', { name: 'chat.session.listed' }).click();

    await reads(page.getByRole('region', { name: 'Members' }).locator('li strong'), MARKUP);
    await page.locator('summary').first().click();
    assert.equal(JSON.parse((await page.locator('pre').textContent())!).data, MARKUP);
    await assertMarkupIsText(page);
    await button(page, 'Older').click();
    await reads(page.locator('summary code').first(), '0');
    await member.close();
    await page.getByText('Nobody is here').waitFor();
  });

  test('tails a wildcard as text, keeps the newest of a burst, and names a bad pattern', async (t) => {
    const page = await openView(t, 'tail?topic=tailed.*');
    await page.getByText('Following').waitFor();
    const messages = Array.from({ length: 300 }, (_, data) => ({ topic: 'tailed.a', data }));
    await server.http('POST', '/v1/messages', { body: { messages } });
    await server.publish('untailed', 1);
    await server.publish('tailed.a', MARKUP);
    await assertMarkupIsText(page);
    await page.getByText('301 messages').waitFor();
    assert.equal(await page.locator('summary').count(), 200);

    await button(page, 'Pause').click();
    await eventually(
      async () =>
        (await server.http('GET', '/v1/topics?prefix=tailed.a', { token: adminToken })).json.topics[0]
          .subscribers === 0,
    );
    await page.getByLabel('Topic or wildcard').fill('not a topic');
    await page.keyboard.press('Enter');
    await page.getByRole('alert').getByText('not a topic').waitFor();
  });

  test("lists a topic's streams with their parts, folds each into one row of the tail, and stops one", async (t) => {
    const say = (type: string, data: object, stream_id = 'second') =>
      server.publish('answers.a', { stream_id, ...data }, { type });
    await say('token', { content: 'Half of it' }, 'first');
    await say('stream.error', { code: 'overloaded', message: 'Try later' }, 'first');
    await say('token', { content: 'Let me' });
    const tail = await openView(t, 'tail?topic=answers.*');
    await reads(tail.locator('.answer'), 'Let me');
    await say('token', { content: ' check.' });
    await say('tool.call', { call_id: 'c', name: 'weather', arguments: { city: 'Oslo' } });
    await say('tool.result', { call_id: 'c', result: { celsius: 4 } });
    await say('token', { content: MARKUP });
    await reads(tail.locator('.answer'), `Let me check. ${MARKUP}`);
    assert.equal(await tail.locator('summary').count(), 1);
    await assertMarkupIsText(tail);

    const page = await tail.context().newPage();
    await page.goto(`${server.url}/console#/topics?topic=answers.a`);
    const rows = page.getByRole('region', { name: 'Streams' }).locator('.stream');
    await rows.last().getByText('overloaded: Try later').waitFor();
    await rows.first().locator('summary').click();
    await rows.first().locator('.parts').waitFor();
    assert.deepEqual(await rows.first().locator('.parts li > div').allTextContents(), [
      'Let me check.',
      'weather {"city":"Oslo"} → {"celsius":4}',
      MARKUP,
    ]);
    await button(page, 'Stop second').click();
    for (const tab of [page, tail]) await tab.getByText('Stopped').waitFor();
    assert.equal((await server.http('GET', '/v1/topics/answers.a/streams/second')).json.status, 'cancelled');
  });

  test('publishes the JSON as typed, by keyboard alone, and explains a refusal', async (t) => {
    const page = await openView(t, 'playground');
    await heading(page, 'Playground');
    const press = async (...keys: string[]) => {
      for (const key of keys) await page.keyboard.press(key);
    };
    const isOnPublishLink = () =>
      page.evaluate(() => document.activeElement!.matches('nav a[href="#/publish"]'));
    for (let presses = 0; presses < 20 && !(await isOnPublishLink()); presses++) await press('Shift+Tab');
    await press('Enter');
    await page.locator('main:focus').getByLabel('Data').waitFor();
    await press('Tab');
    await page.keyboard.type('typed');
    await press('Tab', 'Tab', 'Tab', 'Control+a');
    await page.keyboard.type('{"big": 9007199254740993');
    await press('Control+Enter');
    await page.getByRole('alert').getByText('not JSON').waitFor();
    await page.keyboard.type('}');
    await press('Tab', 'Tab', 'Enter');
    await page.getByText('offset 1').waitFor();
    assert.match(
      (await server.http('GET', '/v1/topics/typed/history')).text,
      /"data":\{"big": ?9007199254740993\}/,
    );

    await page.getByLabel('Topic').fill('no.*');
    await button(page, 'Publish').click();
    await page.getByRole('alert').getByText('no.*').waitFor();
  });

  test("fits a phone's width in every view, follows the system's theme, and remembers a choice", async (t) => {
    const topic = `long.${'x'.repeat(200)}`;
    await server.publish(topic, 'y'.repeat(2000));
    const page = await openView(t, 'overview', {
      viewport: { width: 340, height: 640 },
      colorScheme: 'dark',
    });
    const views = {
      overview: 'table',
      topics: 'a.topic',
      [`topics?topic=${topic}`]: 'summary',
      tail: '.empty',
      publish: 'textarea',
      playground: '.experiments',
    };
    for (const [view, content] of Object.entries(views)) {
      await page.goto(`${server.url}/console#/${view}`);
      await page.locator(content).first().waitFor();
      const overflowing = () =>
        [...document.querySelectorAll('html, .card')].filter((box) => box.scrollWidth > box.clientWidth)
          .length;
      assert.equal(await page.evaluate(overflowing), 0, view);
    }
    const isDark = () =>
      page.evaluate(() => Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)) < 64);
    assert.equal(await isDark(), true);
    await button(page, 'Switch between light and dark').click();
    await page.reload();
    assert.equal(await isDark(), false);
  });
});
