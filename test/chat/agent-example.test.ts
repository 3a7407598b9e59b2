import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { Clients, token } from '../support/server.ts';
import { startExample } from '../browser/example.ts';
import { startProvider } from '../browser/provider.ts';

const DONE = 'data: [DONE]\n\n';

test('the agent example serves AGENT_URL', async (t) => {
  const provider = await startProvider(t);
  const example = startExample(t, ['example:agent'], {
    OPENAI_BASE_URL: provider.url,
    OPENAI_MODEL: 'small',
  });
  const [url, ringcastUrl] = [
    await example.prints(/^Agent +(\S+)/),
    await example.prints(/^Ringcast +(\S+)/),
  ];
  const ringcast = new Clients(ringcastUrl, `${ringcastUrl.replace('http', 'ws')}/ws`);
  t.after(() => ringcast.closeClients());
  const ada = await token({ sub: 'ada', sessions: ['runs'], spaces: ['demo'], agents: ['helper'] });
  const reader = await ringcast.connect();
  await reader.subscribe(['chat.session.runs', 'user.ada.**']);
  const post = async (path: string, body: object) =>
    (await ringcast.http('POST', path, { token: ada, body })).json;
  const startRun = () => post('/v1/topics/chat.session.runs/runs', { input: 'Hello?' });

  await t.test("a run streams the model's answer", async () => {
    const { run_id } = await startRun();
    const { body, say, response } = await provider.nextCall();
    assert.equal(body.messages[0].content, 'Hello?');
    say('Hello!');
    response.end(DONE);
    const { data } = await reader.message('message.complete');
    assert.deepEqual([data.stream_id, data.content], [run_id, 'Hello!']);
  });

  await t.test('a cancel hangs up on the model, and a refusal ends the run with an error', async () => {
    const { run_id } = await startRun();
    const { response } = await provider.nextCall();
    await Promise.all([
      once(response, 'close'),
      ringcast.http('DELETE', `/v1/topics/chat.session.runs/runs/${run_id}`),
    ]);
    await startRun();
    (await provider.nextCall()).response.writeHead(429).end();
    assert.match((await reader.message('stream.error')).data.message, /429/);
  });

  await t.test('in a space, the answer is a send_message call', async () => {
    const { runId } = await post('/api/spaces/demo/runs', { agentEntityId: 'helper', input: 'Hello?' });
    assert.ok(runId);
    await reader.subscribe('space-runs.demo', { since: 0 });
    const { say, response } = await provider.nextCall();
    say('A "quoted"\n');
    say('line');
    response.end(DONE);
    const { data } = await reader.message('tool.call');
    assert.deepEqual([data.name, data.arguments], ['send_message', { text: 'A "quoted"\nline' }]);
  });

  await t.test('a job reports its result later, and can be cancelled', async () => {
    const { jobId } = await post('/api/generate/text', { prompt: 'A poem' });
    const { say, response } = await provider.nextCall();
    say('Roses');
    response.end(DONE);
    assert.deepEqual((await reader.message('generation_complete')).data, {
      jobId,
      progress: 100,
      result: { text: 'Roses' },
    });

    const second = await post('/api/generate/text', { prompt: 'Another' });
    const hangUp = once((await provider.nextCall()).response, 'close');
    await Promise.all([hangUp, ringcast.http('DELETE', `/api/jobs/${second.jobId}`, { token: ada })]);
  });

  await t.test('a request that Ringcast did not sign is refused', async () => {
    const headers = {
      'content-type': 'application/json',
      'webhook-timestamp': String(Math.floor(Date.now() / 1000)),
      'webhook-signature': `v1,${Buffer.alloc(32).toString('base64')}`,
    };
    assert.equal((await fetch(url, { method: 'POST', headers, body: '{"kind":"run"}' })).status, 401);
  });
});
