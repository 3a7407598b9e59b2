import assert from 'node:assert/strict';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { describe, test, type TestContext } from 'node:test';
import type { Page } from 'playwright-core';
import { SAMPLE_TEXT } from '../../operator/console/sample-answer.ts';
import { holds, Pipe, stateOf } from '../streams/support/pipe.ts';
import { TcpProxy } from '../support/proxy.ts';
import { adminToken, startTestServer } from '../support/server.ts';
import { assertMarkupIsText, button, inChromium, MARKUP, openTab, reads } from './browser.ts';

const TOPIC = 'console.playground';
const answer = (page: Page) => page.locator('.answer');
const status = (page: Page) => page.getByRole('status', { name: 'Answer status' });
const connection = (page: Page) => page.getByRole('status', { name: 'Connection' });
const experiment = (page: Page, name: string) => page.getByRole('button', { name }).click();

/** Returns a way to destroy the server's own end of every connection to a port. */
function watchServerSockets(t: TestContext): (port: number) => void {
  const sockets: Socket[] = [];
  const onAccept = ({ socket }: any) => sockets.push(socket);
  subscribe('net.server.socket', onAccept);
  t.after(() => unsubscribe('net.server.socket', onAccept));
  return (port) =>
    sockets.filter((socket) => socket.localPort === port).forEach((socket) => socket.destroy());
}

async function openPlayground(t: TestContext) {
  const server = await startTestServer();
  const proxy = await TcpProxy.start(server.running.wsPort);
  t.after(() => proxy.close().then(() => server.close()));
  const page = await openTab(t, `http://127.0.0.1:${proxy.port}/console#token=${adminToken}`);
  await page.getByRole('link', { name: 'Playground' }).click();
  await page.getByText('No answer yet').waitFor();
  return { server, proxy, page };
}

describe('the playground', inChromium, () => {
  test('streams the scripted sample to its end, though the page that asked for it reloads', async (t) => {
    const { page } = await openPlayground(t);
    await page.getByLabel('Pace').selectOption('Fast');
    await button(page, 'Stream an answer').click();
    await answer(page).getByText('This answer').waitFor();
    await page.reload();
    await reads(status(page), 'Completed');
    await reads(answer(page), SAMPLE_TEXT);
    await page.getByText('Scripted sample').waitFor();
  });

  test('a second tab catches up, and its stop ends the answer in both', async (t) => {
    const { server, page } = await openPlayground(t);
    await page.getByLabel('Pace').selectOption('Slow');
    await button(page, 'Stream an answer').click();
    await answer(page).getByText('This answer').waitFor();
    const [second] = await Promise.all([
      page.context().waitForEvent('page'),
      experiment(page, 'Open a second tab'),
    ]);
    await page.getByText('2 tabs reading').waitFor();
    await button(second, 'Stop').click();

    await reads(status(page), 'Stopped');
    const [start] = (await server.http('GET', `/v1/topics/${TOPIC}/history`)).json.messages;
    const { content } = await stateOf(server, TOPIC, start.data.stream_id);
    assert.ok(SAMPLE_TEXT.startsWith(content) && content !== SAMPLE_TEXT);
    for (const tab of [page, second]) await reads(answer(tab), content);
  });

  test('a reload, a dropped socket and a server-side disconnect, all in mid-answer, end with the exact text', async (t) => {
    const disconnect = watchServerSockets(t);
    const { server, proxy, page } = await openPlayground(t);
    const pipe = new Pipe(server, TOPIC, 'id=s&format=text');
    let text = '';
    async function say(...pieces: string[]) {
      for (const piece of pieces) {
        pipe.write(piece);
        await holds(server, TOPIC, (text += piece));
      }
    }

    await say('Héllo ', ' 🌍\n\n', MARKUP);
    await reads(answer(page), text);
    await Promise.all([
      page.waitForEvent('load'),
      experiment(page, 'Reload the page'),
      say(' while', ' reloading'),
    ]);
    await reads(answer(page), text);
    await page.getByText(/\d merged/).waitFor();

    await Promise.all([
      page.waitForEvent('websocket'),
      experiment(page, 'Drop the connection'),
      say(', dropped'),
    ]);
    await reads(answer(page), text);

    await Promise.all([
      page.waitForEvent('websocket'),
      disconnect(server.running.wsPort),
      say(', disconnected'),
    ]);
    await reads(answer(page), text);

    proxy.stall();
    await say(', lost', ' in flight');
    proxy.cut();
    await reads(connection(page), 'Reconnecting');
    await say(', and', ' while away');
    proxy.resume();
    // The ending carries the whole text, which would hide a fault, so the text is checked before it.
    await reads(answer(page), text);
    await reads(status(page), 'Streaming');

    await pipe.end('.');
    await reads(status(page), 'Completed');
    await reads(answer(page), `${text}.`);
    await assertMarkupIsText(page);
  });
});
