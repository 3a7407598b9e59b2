import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { test } from 'node:test';
import { holds, newChat, Pipe } from '../streams/support/pipe.ts';
import { TcpProxy } from '../support/proxy.ts';
import { startTestServer } from '../support/server.ts';
import { inChromium, openTab, reads } from './browser.ts';

test(
  'a bare EventSource on another origin resumes by itself, with nothing lost or repeated',
  inChromium,
  async (t) => {
    await using server = await startTestServer({ workers: 2 });
    const proxy = await TcpProxy.start(server.running.httpPort);
    const { topic, owner } = await newChat();
    const html = `<!doctype html><pre></pre><output></output><script>
    const [text, states] = document.querySelectorAll('pre, output');
    const events = new EventSource('http://127.0.0.1:${proxy.port}/v1/subscribe?topics=${topic}&token=${owner}');
    events.onopen = events.onerror = ({ type }) => states.append(type + ' ');
    events.onmessage = (event) => {
      const { type, data } = JSON.parse(event.data);
      if (type === 'token') text.append(data.content);
      if (type === 'note') text.append('[' + data + ']');
    };
  </script>`;
    const site = createServer((_, response) => response.setHeader('content-type', 'text/html').end(html));
    await once(site.listen(0, '127.0.0.1'), 'listening');
    t.after(() => proxy.close().then(() => site.close().closeAllConnections()));
    const page = await openTab(t, `http://127.0.0.1:${(site.address() as AddressInfo).port}/`);
    await reads(page.locator('output'), 'open ');

    const pipe = new Pipe(server, topic, 'id=s&format=text').write('Before, ');
    await reads(page.locator('pre'), 'Before, ');
    proxy.stall();
    proxy.cut();
    pipe.write('düring\n\n');
    await holds(server, topic, 'Before, düring\n\n');
    await server.publish(topic, 'missed', { type: 'note' });
    proxy.resume();
    await reads(page.locator('output'), 'open error open ');
    assert.equal((await pipe.end(' after.')).status, 'completed');
    await reads(page.locator('pre'), 'Before, düring\n\n[missed] after.');
  },
);
