import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { describe, it, type TestContext } from 'node:test';
import { samples } from '../support/needs.ts';
import { TcpProxy } from '../support/proxy.ts';
import { type Clients, serviceToken, token } from '../support/server.ts';
import { type Call, startHost, startPair } from './support/backend.ts';
import { listen } from './support/readers.ts';

const ada = await token({ sub: 'ada', spaces: ['s1', 's2'] });
const eve = await token({ sub: 'eve', spaces: ['s3'] });
const RUN = { agentEntityId: 'bot', input: 'Go' };
const recorded = samples('provider-streams');

const startRun = async (server: Clients) =>
  (await server.http('POST', '/api/spaces/s1/runs', { token: ada, body: RUN })).json.runId;
const textOf = (events: any[], streamId: string) =>
  events
    .filter((event) => event.type === 'tool-input-delta' && event.streamId === streamId)
    .map(({ data }) => data.textDelta)
    .join('');

function begin(call: Call, id: string, name: string, content: string) {
  return call.emit('tool.start', { call_id: id, name }).emit('tool.input', { call_id: id, content });
}

async function running(t: TestContext, options = {}) {
  const { server, backend } = await startPair(t, options);
  const space = await listen(t, `${server.url}/api/spaces/s1/events`, ada);
  const runId = await startRun(server);
  return { server, space, runId, call: await backend.next() };
}

describe('spaces', { concurrency: true }, () => {
  it('streams concurrent messages from partial JSON, and links each to its persisted form', async (t) => {
    const { server, space, runId, call } = await running(t, { workers: 2 });
    begin(call, 'a', 'send_message', '{"text":"First \\u00e');
    const first = await space.next('tool-input-delta');
    assert.partialDeepStrictEqual(first, {
      runId,
      agentEntityId: 'bot',
      toolName: 'send_message',
      textDelta: 'First ',
      data: { textDelta: 'First ' },
    });
    begin(call, 'b', 'send_message', '{"text":"Second');
    for (const content of ['9\\n\\ud83d', '\\ude00\\', '""}'])
      call.emit('tool.input', { call_id: 'a', content });
    call.emit('tool.call', { call_id: 'a', name: 'send_message', arguments: { text: 'First é\n😀"' } });
    call.emit('tool.result', { call_id: 'a', result: { success: true, messageId: 'msg-xyz' } });
    call
      .emit('tool.call', { call_id: 'b', name: 'send_message', arguments: { text: 'Second message' } })
      .end();
    await space.next('agent.inactive');

    const [one, two] = space.of('smartSpace.message');
    assert.partialDeepStrictEqual(one, {
      streamId: first.streamId,
      messageId: 'msg-xyz',
      content: 'First é\n😀"',
      data: { id: 'msg-xyz', streamId: first.streamId },
    });
    assert.deepEqual(
      [one, two].map(({ streamId }) => textOf(space.events.all, streamId)),
      [one.content, 'Second message'],
    );
    assert.ok(space.of('tool-input-delta').every(({ textDelta }) => textDelta.isWellFormed()));
    assert.deepEqual(
      space.of('tool-call.complete').map(({ data }) => data.result.messageId),
      ['msg-xyz', two.messageId],
    );
    assert.deepEqual(
      space.types().filter((type) => /^(run|agent)\./.test(type)),
      ['run.started', 'agent.active', 'run.completed', 'agent.inactive'],
    );
    const { json } = await server.http('GET', '/v1/topics/space.s1/history?limit=500', { token: ada });
    const kept = json.messages.map(({ type }: any) => type);
    assert.ok(
      kept.includes('run.completed') && kept.includes('smartSpace.message') && !kept.includes('agent.active'),
    );
  });

  it('lets no route give a member text, reasoning or an invisible tool', async (t) => {
    const { server, space, runId, call } = await running(t, { spacesVisibleTools: 'chart' });
    const native = await server.connect(ada);
    await native.subscribe('**', { since: 0 });
    const others = await Promise.all(
      [`runs/${runId}`, 'entities/ada'].map((path) => listen(t, `${server.url}/api/${path}/events`, ada)),
    );
    call.response.setHeader('Ringcast-Visible-Tools', 'map');
    call.say('SECRET plan').emit('reasoning', { content: 'SECRET thought' });
    begin(call, 'h', 'set_memories', '{"text":"SECRET"}').emit('tool.result', {
      call_id: 'h',
      result: 'SECRET',
    });
    begin(call, 'c', 'chart', '{"x":1}').emit('tool.result', { call_id: 'c', result: { drawn: true } });
    begin(call, 'm', 'map', '{}').emit('tool.result', { call_id: 'm', error: 'No tiles' });
    call.response.end('{"no type":"SECRET, quoted by the error"}\n');
    await Promise.all([
      native.message('run.failed'),
      ...[space, ...others].map((reader) => reader.next('run.failed')),
    ]);

    assert.deepEqual(
      space.events.all
        .filter(({ toolName }) => toolName)
        .map(({ type, toolName, data }) => [type, toolName, data]),
      [
        ['tool-call.start', 'chart', {}],
        ['tool-input-delta', 'chart', { inputTextDelta: '{"x":1}' }],
        ['tool-call.complete', 'chart', { result: { drawn: true } }],
        ['tool-call.start', 'map', {}],
        ['tool-input-delta', 'map', { inputTextDelta: '{}' }],
        ['tool-call.error', 'map', { error: 'No tiles' }],
      ],
    );
    const paths = [
      '**/history?limit=500',
      'space-runs.s1/history',
      `space-runs.s1/streams/${runId}`,
      `space.s1/streams/${runId}`,
    ];
    const read = (as: string) =>
      Promise.all(
        paths.map(async (path) => (await server.http('GET', `/v1/topics/${path}`, { token: as })).text),
      );
    assert.match((await read(serviceToken)).join(), /SECRET plan/);
    assert.doesNotMatch(
      [await read(ada), native.texts, space.texts, others.map(({ texts }) => texts)].join(),
      /SECRET|set_memories/,
    );
    assert.equal(
      (await server.http('POST', '/v1/topics/space.s1/runs', { token: ada, body: RUN })).status,
      403,
    );
  });

  it('shows no other part, and posts no call that was withdrawn or awaits approval', async (t) => {
    const { server, space, call } = await running(t);
    const send = (id: string) =>
      call.emit('tool.call', { call_id: id, name: 'send_message', arguments: { text: id } });
    for (const type of ['source', 'file', 'data', 'metadata', 'opaque'])
      call.emit('part.add', { part: { type, url: 'SECRET', data: 'SECRET' } });
    call.emit('part.add', { part: { type: 'tool', id: 'p', name: 'send_message', provider_executed: true } });
    call.emit('part.input', { part_id: 'p', content: '{"text":"SECRET"}' });
    send('kept').emit('step.start', {});
    send('withdrawn').emit('step.reset', {});
    send('waiting').emit('part.update', {
      part: { type: 'tool', id: 'waiting', approval: { id: 'SECRET' } },
    });
    call.end();
    await space.next('agent.inactive');
    assert.deepEqual(
      space.of('smartSpace.message').map(({ content }) => content),
      ['kept'],
    );
    const history = await server.http('GET', '/v1/topics/**/history?limit=500', { token: ada });
    assert.doesNotMatch([history.text, space.texts].join(), /SECRET/);
  });

  it("shows nothing of recorded models' answers but their visible tools", recorded, async (t) => {
    const expected = JSON.parse(readFileSync(`${recorded.path}/expected.json`, 'utf8'));
    const { server, backend } = await startPair(t);
    const space = await listen(t, `${server.url}/api/spaces/s1/events`, ada);
    let shown = 0;
    for (const name of readdirSync(recorded.path).filter((file) => expected[file]?.tool_calls?.length)) {
      const runId = await startRun(server);
      const { response } = await backend.next();
      const tool = expected[name].tool_calls[0].name;
      response
        .writeHead(200, { 'Ringcast-Visible-Tools': tool })
        .end(readFileSync(`${recorded.path}/${name}`));
      await space.next('agent.inactive');
      const events = space.events.all.filter((event) => event.runId === runId && event.streamId);
      const inputs = Object.values(Object.groupBy(events, ({ streamId }) => streamId)).map((own) =>
        JSON.parse(own!.map(({ data }) => data.inputTextDelta).join('')),
      );
      assert.deepEqual(
        inputs,
        expected[name].tool_calls
          .filter((call: any) => call.name === tool)
          .map((call: any) => call.arguments),
        name,
      );
      assert.ok(
        events.every(({ toolName }) => toolName === tool),
        name,
      );
      shown += inputs.length;
    }
    assert.ok(shown > 0);
  });

  it("keeps a space's events, runs and markers from everyone else", async (t) => {
    const { server, space, runId, call } = await running(t);
    const own = await listen(t, `${server.url}/api/entities/eve/events`, eve);
    for (const route of [
      'GET spaces/s1/events',
      `GET runs/${runId}/events`,
      'GET runs/other/events',
      'GET entities/bot/events',
      'GET spaces/s1/read',
      'POST spaces/s1/runs',
      `POST runs/${runId}/cancel`,
    ]) {
      const [method, path] = route.split(' ');
      assert.equal(
        (await server.http(method, `/api/${path}`, { token: eve, body: method === 'POST' ? RUN : undefined }))
          .status,
        403,
        route,
      );
    }
    call.end();
    await space.next('agent.inactive');
    await server.publish('space.s3', {}, { type: 'hers' });
    await own.next('hers');
    assert.deepEqual(own.types(), ['hers']);
  });

  it("serves a run from its start, an entity across spaces, and the agent's status in all of its spaces", async (t) => {
    const { server, space, runId, call } = await running(t);
    const elsewhere = await listen(t, `${server.url}/api/spaces/s2/events`, ada);
    const entity = await listen(t, `${server.url}/api/entities/bot/events`, serviceToken);
    await server.publish('space.s1', { runId: 'another', agentEntityId: 'other' }, { type: 'run.started' });
    call.response.setHeader('Ringcast-Agent-Spaces', 's1, s2').setHeader('Ringcast-Own-Messages', 'true');
    call.emit('tool.call', { call_id: 'a', name: 'send_message', arguments: { text: 'Hi' } }).end();
    await Promise.all([space, elsewhere, entity].map((reader) => reader.next('agent.inactive')));
    const run = await listen(t, `${server.url}/api/runs/${runId}/events`, ada);
    await Promise.all([run.next('run.completed'), entity.next('run.completed')]);
    const told = ['tool-call.start', 'tool-input-delta', 'tool-call.complete', 'run.completed'];
    assert.deepEqual(run.types(), ['run.started', ...told]);
    assert.deepEqual(
      entity.types().filter((type) => !type.startsWith('agent.')),
      told,
    );
    assert.deepEqual(elsewhere.types(), ['agent.active', 'agent.inactive']);
    assert.equal(run.of('tool-call.start')[0].streamId, `${runId}:a`);
  });

  it('ends the open calls when a run is cancelled', async (t) => {
    const { server, space, runId, call } = await running(t);
    const { streamId } = await space.next(
      begin(call, 'a', 'send_message', '{"text":"Hal') && 'tool-input-delta',
    );
    assert.equal(
      (await server.http('POST', `/api/runs/${runId}/cancel`, { token: ada })).json.status,
      'cancelled',
    );
    await Promise.all([space.next('run.cancelled'), call.closed]);
    assert.deepEqual(
      space.of('tool-call.error').map((event) => event.streamId),
      [streamId],
    );
    assert.deepEqual(space.of('smartSpace.message'), []);
  });

  it('projects what a backend pipes after a 202', async (t) => {
    const { server, space, runId, call } = await running(t);
    call.answer(202);
    const lines = [
      { type: 'token', data: { content: 'SECRET' } },
      { type: 'tool.call', data: { call_id: 'a', name: 'send_message', arguments: { text: 'Later' } } },
    ];
    await server.http('POST', `/v1/topics/${call.body.topic}/streams?id=${runId}`, {
      body: lines.map((line) => JSON.stringify(line)).join('\n'),
    });
    await space.next('run.completed');
    assert.equal(space.of('smartSpace.message')[0].content, 'Later');
    assert.doesNotMatch(space.texts.join(), /SECRET/);
  });

  it('lets a backend start a run itself and pipe it, with no AGENT_URL, and no member do the same', async (t) => {
    const server = await startHost(t, { workers: 2, historyMaxMessages: 6 });
    const space = await listen(t, `${server.url}/api/spaces/s1/events`, ada);
    const open = (as: string) =>
      server.http('POST', '/api/spaces/s1/piped-runs', {
        token: as,
        body: { agentEntityId: 'bot', visibleTools: ['chart'] },
      });
    assert.equal((await open(ada)).status, 403);
    const { runId, topic } = (await open(serviceToken)).json;
    const body = JSON.stringify({ type: 'tool.call', data: { call_id: 'a', name: 'chart', arguments: {} } });
    await server.http('POST', `/v1/topics/${topic}/streams?id=${runId}`, { body });
    await space.next('agent.inactive');
    assert.deepEqual(space.types(), [
      'run.started',
      'agent.active',
      'tool-call.start',
      'tool-input-delta',
      'tool-call.complete',
      'run.completed',
      'agent.inactive',
    ]);

    for (let n = 0; n < 6; n++) await server.publish('space.s1', {});
    await (await listen(t, `${server.url}/api/runs/${runId}/events`, ada)).next('stream.gap');
  });

  it('resumes in mid-message, and gives a late reader the message from its start', async (t) => {
    const { server, space, call } = await running(t, { historyMaxMessages: 10 });
    const proxy = await TcpProxy.start(server.running.httpPort);
    const cut = await listen(t, `http://127.0.0.1:${proxy.port}/api/spaces/s1/events`, ada);
    t.after(() => proxy.close());
    const { streamId } = await cut.next(begin(call, 'a', 'send_message', '{"text":"<') && 'tool-input-delta');
    proxy.cut();
    for (let n = 0; n < 300; n++) call.emit('tool.input', { call_id: 'a', content: `${n} ` });
    await space.events.take(({ textDelta }) => textDelta?.endsWith('299 '));
    const late = await listen(t, `${server.url}/api/spaces/s1/events`, ada);
    call
      .emit('tool.input', { call_id: 'a', content: '>"}' })
      .emit('tool.result', { call_id: 'a', result: {} })
      .end();
    const { content } = await space.next('smartSpace.message');
    assert.match(content, /^<0 1 .* 299 >$/);
    for (const reader of [cut, late]) {
      await reader.next('run.completed');
      assert.equal(textOf(reader.events.all, streamId), content);
      assert.ok(reader.of('tool-input-delta').every(({ toolName }) => toolName === 'send_message'));
      assert.deepEqual(reader.of('stream.gap'), []);
    }
  });

  it('tells a reader who comes back too late to reload', async (t) => {
    const server = await startHost(t, { historyMaxMessages: 1 });
    await server.publish('space.s1', {}, { type: 'kept' });
    const reader = await listen(t, `${server.url}/api/spaces/s1/events?last_event_id=00000000-1`, ada);
    await reader.next('kept');
    assert.partialDeepStrictEqual(reader.events.all[0], { type: 'stream.gap', smartSpaceId: 's1' });
  });

  it("keeps read markers by the application's own message ids, for people and agents", async (t) => {
    const server = await startHost(t);
    for (const id of ['m1', 'm2', 'm3'])
      await server.publish('space.s1', { data: { id } }, { type: 'smartSpace.message' });
    await server.publish('space.s1', {}, { type: 'run.completed' });
    const read = async (body: object, as = ada) =>
      (await server.http('POST', '/api/spaces/s1/read', { token: as, body })).json;
    assert.deepEqual(await read({ lastMessageId: 'm2' }), {
      entityId: 'ada',
      lastMessageId: 'm2',
      unreadCount: 1,
      gap: false,
      found: true,
    });
    assert.partialDeepStrictEqual(await read({ lastMessageId: 'long-gone' }), {
      lastMessageId: 'm2',
      found: false,
    });
    assert.partialDeepStrictEqual(await read({ lastMessageId: 'm1', entityId: 'bot' }, serviceToken), {
      entityId: 'bot',
      unreadCount: 2,
    });
    assert.equal((await read({ lastMessageId: 'm3', entityId: 'bot' })).code, 'forbidden');
    assert.equal((await server.http('GET', '/api/spaces/s1/read', { token: ada })).json.unreadCount, 1);
  });
});
