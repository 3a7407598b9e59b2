import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { after, describe, test, type TestContext } from 'node:test';
import { RingcastAgent } from '../../clients/js/src/frameworks/ag-ui.ts';
import { PubSub } from '../../clients/js/src/index.ts';
import { eventually, Inbox } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { serviceToken, startTestServer, token } from '../support/server.ts';

const QUESTION = { id: 'q', role: 'user' as const, content: 'Count' };
const runs = new Inbox<any>();

/** An AG-UI server whose runs the test writes. It also takes its input wrapped, as Ringcast posts it. */
const agentServer = createServer(async (request, response) => {
  const body: any = await json(request);
  const input = body.input ?? body;
  const ids = { threadId: input.threadId, runId: input.runId };
  const send = (type: string, fields: object) =>
    response.write(`data: ${JSON.stringify({ type, ...fields })}\n\n`);
  response.writeHead(200, { 'content-type': 'text/event-stream' });
  send('RUN_STARTED', { ...ids, input });
  send('STATE_SNAPSHOT', { snapshot: { words: [] } });
  send('TEXT_MESSAGE_START', { messageId: 'a', role: 'assistant' });
  runs.push({
    ...ids,
    closed: once(response, 'close'),
    say(delta: string) {
      send('TEXT_MESSAGE_CONTENT', { messageId: 'a', delta });
      send('STATE_DELTA', { delta: [{ op: 'add', path: '/words/-', value: delta }] });
    },
    finish() {
      send('TEXT_MESSAGE_END', { messageId: 'a' });
      send('RUN_FINISHED', { ...ids, result: 42 });
      response.end();
    },
  });
}).listen(0, '127.0.0.1');
await once(agentServer, 'listening');
const agentUrl = `http://127.0.0.1:${(agentServer.address() as AddressInfo).port}`;
const server = await startTestServer({ agentUrl });
const backend = new PubSub({ url: server.url, token: serviceToken });
after(async () => {
  backend.disconnect();
  agentServer.close().closeAllConnections();
  await server.close();
});

/** The application's route. */
async function route(_url: string, { body }: RequestInit) {
  const { threadId, runId } = JSON.parse(body as string);
  void backend.pipe(
    `chat.session.${threadId}`,
    (signal) => fetch(agentUrl, { method: 'POST', body, signal }),
    { id: runId },
  );
  return new Response(null, { status: 202 });
}

async function openThread(t: TestContext) {
  const threadId = randomUUID();
  const proxy = await TcpProxy.start(server.running.httpPort);
  const url = `http://127.0.0.1:${proxy.port}`;
  const client = new PubSub({
    url,
    token: await token({ sub: 'ada', sessions: [threadId] }),
    minBackoffMs: 10,
  });
  t.after(() => (client.disconnect(), proxy.close()));
  return {
    proxy,
    client,
    agent: (config = {}) =>
      new RingcastAgent({ client, threadId, url: '/api/agent', fetch: route, ...config }),
    nextRun: () => runs.take((run) => run.threadId === threadId),
  };
}

const says = (agent: RingcastAgent, ...words: string[]) =>
  eventually(() => agent.state.words?.join() === words.join());

function assertHolds(agent: RingcastAgent, ...words: string[]) {
  const answer = { id: 'a', role: 'assistant', content: words.join('') };
  assert.deepEqual([agent.messages, agent.state], [[QUESTION, answer], { words }]);
}

describe('an AG-UI agent', { concurrency: true }, () => {
  for (const [through, config] of Object.entries({ 'its own route': {}, AGENT_URL: { url: undefined } })) {
    test(`runs through ${through}, and another rejoins in mid-run, through cut connections`, async (t) => {
      const thread = await openThread(t);
      const [first, second] = [
        thread.agent({ ...config, initialMessages: [QUESTION] }).clone(),
        thread.agent(),
      ];
      assert.deepEqual((await second.connectAgent()).newMessages, []);
      const running = first.runAgent();
      const run = await thread.nextRun();
      run.say('One');
      await says(first, 'One');
      const rejoined = second.connectAgent();
      await says(second, 'One');
      thread.proxy.cut();
      run.say(' two');
      run.say(' two');
      run.finish();
      assert.deepEqual([(await running).result, (await rejoined).result], [42, 42]);
      for (const agent of [first, second]) assertHolds(agent, 'One', ' two', ' two');
    });
  }

  test('stops the run for everyone, and leaves it running when it only detaches', async (t) => {
    const thread = await openThread(t);
    const [first, second] = [thread.agent({ initialMessages: [QUESTION] }), thread.agent()];
    const running = first.runAgent();
    const run = await thread.nextRun();
    run.say('One');
    await says(first, 'One');
    await first.detachActiveRun();
    await running;
    run.say(' two');
    const rejoined = [first.connectAgent(), second.connectAgent()];
    for (const agent of [first, second]) await says(agent, 'One', ' two');
    second.abortRun();
    await Promise.all([...rejoined, run.closed]);
    for (const agent of [first, second]) assertHolds(agent, 'One', ' two');
  });

  test('fails when the server stays away, and rejoins a run that has ended meanwhile', async (t) => {
    t.mock.method(console, 'error', () => {});
    const thread = await openThread(t);
    const agent = thread.agent({ initialMessages: [QUESTION] });
    const running = agent.runAgent();
    const run = await thread.nextRun();
    run.say('One');
    await says(agent, 'One');
    const impatience = t.mock.property(thread.client.timing, 'timeoutMs', 500);
    thread.proxy.refuses = () => true;
    thread.proxy.cut();
    run.say(' two');
    run.finish();
    await assert.rejects(running, { code: 'timeout' });
    impatience.mock.restore();
    thread.proxy.refuses = () => false;
    await agent.connectAgent();
    assertHolds(agent, 'One', ' two');
  });
});
