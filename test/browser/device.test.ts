// The client in a real page: the back/forward cache, and an origin that the server refuses.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { after, before, describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { chromium } from 'playwright-core';
import { findProgram, needs } from '../support/needs.ts';
import { serviceToken, startTestServer } from '../support/server.ts';

describe('a page', needs('chromium'), () => {
  let browser, site, server, origin;

  before(async () => {
    const { outputFiles } = await build({
      entryPoints: [fileURLToPath(new URL('../../clients/js/src/index.ts', import.meta.url))],
      bundle: true,
      globalName: 'ringcast',
      write: false,
    });
    const html = `<!doctype html><script>${outputFiles[0].text}</script>`;
    site = createServer((_, response) => response.setHeader('content-type', 'text/html').end(html));
    await once(site.listen(0, '127.0.0.1'), 'listening');
    origin = `http://127.0.0.1:${site.address().port}`;
    server = await startTestServer({ corsOrigins: origin });
    browser = await chromium.launch({
      executablePath: findProgram('chromium'),
      ignoreDefaultArgs: ['--disable-back-forward-cache'],
    });
  });

  after(async () => {
    await browser.close();
    await server.close();
    site.close();
  });

  for (const transport of ['websocket', 'sse']) {
    test(`leaves when it enters the back/forward cache, and resumes on return, over ${transport}`, async () => {
      const topic = `room.${transport}`;
      const witness = await server.connect();
      await witness.subscribe([topic, `${topic}.heard`], { presence: false });
      const page = await browser.newPage();
      await page.goto(origin);
      // Only a page that is restored, and not loaded again, still has this client.
      await page.evaluate(
        async ({ topic, ...options }) => {
          const client = new globalThis.ringcast.PubSub(options);
          await client.subscribe(topic, {
            onMessage: ({ data }) => client.publish(`${topic}.heard`, { data }),
          });
        },
        { url: server.url, token: serviceToken, transport, topic },
      );
      await witness.message('presence.join');
      await page.goto(`${origin}/elsewhere`);
      await witness.message('presence.leave');
      await server.publish(topic, 'missed');
      await witness.message();
      await page.evaluate(() => void setTimeout(() => globalThis.history.back()));
      const heard = await witness.message();
      assert.deepEqual([heard.topic, heard.data], [`${topic}.heard`, 'missed']);
    });
  }

  test('is told that its origin is not allowed', async () => {
    const page = await browser.newPage();
    await page.goto(origin.replace('127.0.0.1', 'localhost'));
    const causes = await page.evaluate(
      (options) => {
        const open = () => new globalThis.ringcast.PubSub(options);
        const waits = [open().subscribe('room.a'), open().history('room.a')];
        return Promise.all(waits.map((wait) => wait.catch(({ code, message }) => `${code}: ${message}`)));
      },
      { url: server.url, token: serviceToken },
    );
    for (const cause of causes)
      assert.match(cause, /^forbidden: The origin "http:\/\/localhost:\d+" .*CORS_ORIGINS/);
  });
});
