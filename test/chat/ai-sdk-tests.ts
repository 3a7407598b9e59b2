import assert from 'node:assert/strict';
import { registerHooks } from 'node:module';
import { after, describe, test } from 'node:test';
import { renderHook } from '../sdk/render.ts';
import { eventually } from '../support/inbox.ts';
import { startTestServer, token } from '../support/server.ts';

/** Declares the tests with one release of the AI SDK in place of `ai` and `@ai-sdk/react`, for all our code. */
export async function chatTests(packages: { ai: string; react: string }): Promise<void> {
  registerHooks({
    resolve(specifier, context, next) {
      const name = specifier.replace(/^ai(?=$|\/)/, packages.ai).replace('@ai-sdk/react', packages.react);
      return next(context.parentURL?.includes('/node_modules/') ? specifier : name, context);
    },
  });
  const { asJson, becomes, openChat, textsOf } = await import('./chat-world.ts');
  const { useRingcastChat } = await import('../../clients/react/src/ai-sdk.ts');
  const { lastAssistantMessageIsCompleteWithToolCalls } = await import('ai');
  const server = await startTestServer();
  after(() => server.close());
  const toolOf = ({ chat }) => chat.lastMessage?.parts.find(({ toolCallId }) => toolCallId);

  /** Asks in a tab, and has the model begin. */
  async function ask(world, tab, text: string, start: string) {
    void tab.chat.sendMessage({ text });
    const call = await world.nextCall();
    call.say(start);
    await becomes(() => textsOf(tab.chat.messages).slice(-2), [text, start]);
    return call;
  }

  describe(`a chat on ${packages.ai}`, { concurrency: true }, () => {
    test('other tabs and a reload get the question and the answer, through cut connections', async (t) => {
      const world = await openChat(t, server);
      const [first, second] = [world.openTab(), world.openTab()];
      const call = await ask(world, first, 'Count', 'Öne');
      await second.shows('Count', 'Öne');
      const [reloaded, plain] = [world.openTab(), world.openTab({ follows: false })];
      void plain.chat.resumeStream();
      const tabs = [first, second, reloaded, plain];
      let text = 'Öne';
      for (const word of [' two', ' 🙂', ' two']) {
        world.proxy.cut();
        call.say(word);
        text += word;
        for (const tab of tabs) await tab.shows('Count', text);
      }
      const [late, isReading] = [asJson(world.saved), tabs.map(({ chat }) => chat.status)];
      call.write({ type: 'source', sourceType: 'url', id: 's', url: 'https://example.com/' });
      call.finish();
      await world.settles(tabs, 'Count', text);
      assert.deepEqual(isReading, Array(4).fill('streaming'));
      assert.equal(world.saved[1].parts.at(-1).type, 'source-url');
      // Its messages were read before the answer was saved, and it connects after the answer has ended.
      await world.settles([world.openTab({ messages: late })], 'Count', text);
      assert.equal(world.calls.all.length, 1);
    });

    for (const how of [
      'the transport of another tab',
      "the chat's own stop",
      'a chat that follows nothing',
    ]) {
      test(`a stop by ${how} stops the model, and what was shown is saved`, async (t) => {
        const world = await openChat(t, server);
        const isPlain = how.includes('nothing');
        const [first, second] = [world.openTab({ follows: !isPlain }), world.openTab()];
        const call = await ask(world, first, 'Go on', 'And');
        await second.shows('Go on', 'And');
        const words = setInterval(() => call.say(' on'), 1);
        t.after(() => clearInterval(words));
        await eventually(() => textsOf(first.chat.messages)[1].length > 20);
        await (how.includes('another') ? second.stop() : first.chat.stop());
        await eventually(() => call.signal.aborted && world.saved.length === 2);
        await world.settles(isPlain ? [second] : [first, second], ...textsOf(world.saved));
        assert.match(textsOf(world.saved)[1], /^And( on){6,}$/);
        assert.deepEqual(world.saved[1].metadata, { interrupted: 'stopped' });
      });
    }

    test('a stop holds before the backend has created the chat, and the chat is followed afterwards', async (t) => {
      const world = await openChat(t, server);
      world.exists = false;
      const gate = Promise.withResolvers<null>();
      const tab = world.openTab({ fetch: (url, init) => gate.promise.then(() => world.route(url, init)) });
      void tab.chat.sendMessage({ text: 'Oops' });
      await becomes(() => tab.chat.status, 'submitted');
      const stopped = tab.stop();
      gate.resolve(null);
      await stopped;
      await world.settles([tab], 'Oops', '');
      assert.ok(world.calls.all.every(({ signal }) => signal.aborted));

      const [other, before] = [world.openTab(), world.calls.all.length];
      void other.chat.regenerate();
      await world.calls.until(() => world.calls.all.length > before);
      world.calls.all.at(-1).say('Hello');
      world.calls.all.at(-1).finish();
      await world.settles([tab, other], 'Oops', 'Hello');
      assert.equal(tab.trouble, undefined);
    });

    test('regenerating and editing replace what follows in every tab', async (t) => {
      const world = await openChat(t, server);
      const tabs = [world.openTab(), world.openTab()];
      (await ask(world, tabs[0], 'One?', 'A')).finish();
      await world.settles(tabs, 'One?', 'A');
      const overtaken = await ask(world, tabs[1], 'Two?', 'B');
      await tabs[0].shows('One?', 'A', 'Two?', 'B');
      void tabs[0].chat.regenerate();
      const again = await world.nextCall();
      again.say('C');
      tabs.push(world.openTab());
      await tabs[2].shows('One?', 'A', 'Two?', 'C');
      again.finish();
      await world.settles(tabs, 'One?', 'A', 'Two?', 'C');
      assert.ok(overtaken.signal.aborted);

      void tabs[2].chat.sendMessage({ text: 'Uno?', messageId: world.saved[0].id });
      const edited = await world.nextCall();
      edited.say('D');
      edited.finish();
      await world.settles(tabs, 'Uno?', 'D');
    });

    test('an approval from two tabs at once runs the tool once, and continues the message', async (t) => {
      const world = await openChat(t, server);
      const tabs = [world.openTab(), world.openTab(), world.openTab()];
      (await ask(world, tabs[0], 'Pay', 'May I?')).finish('pay');
      await world.settles(tabs, 'Pay', 'May I?');
      for (const [at, tab] of tabs.slice(0, 2).entries())
        tab.chat.addToolApprovalResponse({
          id: toolOf(tab).approval.id,
          approved: true,
          reason: `Tab ${at}`,
        });
      const call = await world.nextCall();
      call.say('Paid');
      await tabs[2].shows('Pay', 'May I?|Paid');
      const plain = world.openTab({ follows: false });
      void plain.chat.resumeStream();
      tabs.push(world.openTab());
      for (const tab of [plain, tabs[3]]) await tab.shows('Pay', 'May I?|Paid');
      call.finish();
      await world.settles(packages.ai === 'ai' ? [...tabs, plain] : tabs, 'Pay', 'May I?|Paid');
      assert.deepEqual([toolOf(plain).output, toolOf(tabs[2]).approval.approved], [1, true]);
      assert.deepEqual([world.payments, world.calls.all.length], [1, 2]);
    });

    test("a page's own tool continues the message once, whichever tabs run it", async (t) => {
      const world = await openChat(t, server);
      const tabs = [0, 1].map(() => {
        const tab = world.openTab({
          sendAutomaticallyWhen: lastAssistantMessageIsCompleteWithToolCalls,
          onToolCall: ({ toolCall }) => void tab.chat.addToolOutput({ ...toolCall, output: 'Oslo' }),
        });
        return tab;
      });
      (await ask(world, tabs[0], 'Where?', 'Looking')).finish('locate');
      const call = await world.nextCall();
      assert.match(JSON.stringify(call.prompt), /Oslo/);
      call.say('In Oslo');
      call.finish();
      await world.settles(tabs, 'Where?', 'Looking|In Oslo');
      assert.equal(world.calls.all.length, 2);
    });

    test('an unreachable server is an error, and the answer is whole once it is back', async (t) => {
      const world = await openChat(t, server);
      const tab = world.openTab();
      const call = await ask(world, tab, 'Well?', 'Half');
      const impatience = t.mock.property(tab.client.timing, 'timeoutMs', 500);
      world.proxy.refuses = () => true;
      world.proxy.cut();
      call.say(' and half');
      call.finish();
      await becomes(() => [tab.chat.status, tab.chat.error?.code], ['error', 'timeout']);
      impatience.mock.restore();
      world.proxy.refuses = () => false;
      await world.settles([tab], 'Well?', 'Half and half');
    });

    test("a model's failure is an error in every tab, and is saved as one", async (t) => {
      const world = await openChat(t, server);
      const tabs = [world.openTab(), world.openTab()];
      (await ask(world, tabs[0], 'Well?', 'Half')).write({ type: 'error', error: new Error('Overloaded') });
      await becomes(() => world.saved[1]?.metadata, { interrupted: 'failed' });
      for (const { chat } of tabs)
        await becomes(() => [chat.status, asJson(chat.messages)], ['error', world.saved]);
    });

    test('a message too large for the topic is loaded, or the tab says that it is out of date', async (t) => {
      const world = await openChat(t, server);
      const [sender, loading, lost] = [undefined, async () => asJson(world.saved), undefined].map(
        (loadMessages) => world.openTab({ loadMessages }),
      );
      const large = 'x'.repeat(300_000);
      const call = await ask(world, sender, large, 'Long');
      await loading.shows(large, 'Long');
      const reloaded = world.openTab();
      call.finish();
      await world.settles([sender, loading, reloaded], large, 'Long');
      await eventually(() => lost.trouble?.message.includes('loadMessages'));
      assert.deepEqual(lost.chat.messages, []);
    });

    test('a turn that the application has deleted does not come back from the topic', async (t) => {
      const world = await openChat(t, server);
      const first = world.openTab();
      (await ask(world, first, 'One?', 'One')).finish();
      await world.settles([first], 'One?', 'One');
      (await ask(world, first, 'Two?', 'Two')).finish();
      await world.settles([first], 'One?', 'One', 'Two?', 'Two');
      world.saved = world.saved.slice(0, 2);
      let loads = 0;
      const tab = world.openTab({ loadMessages: async () => (loads++, asJson(world.saved)) });
      await becomes(() => loads, 1);
      (await ask(world, tab, 'Three?', 'Three')).finish();
      await world.settles([tab], 'One?', 'One', 'Three?', 'Three');
    });

    test('a stream that a job pipes, and pipes again, becomes one message', async (t) => {
      const world = await openChat(t, server);
      const tab = world.openTab();
      const pipe = (source) => world.backend.pipe(`chat.session.${world.id}`, source, { id: 'job' });
      const first = pipe(new ReadableStream({ start: (out) => out.enqueue('A false start') })).catch(
        () => {},
      );
      await tab.shows('A false start');
      await Promise.all([first, pipe('The report')]);
      await becomes(() => [tab.chat.status, textsOf(tab.chat.messages)], ['ready', ['The report']]);
    });

    test('an answer that was restarted during a break is an error, not a splice of the two', async (t) => {
      const world = await openChat(t, server);
      const pipe = (source) => world.backend.pipe(`chat.session.${world.id}`, source, { id: 'job' });
      const first = pipe(new ReadableStream({ start: (out) => out.enqueue('Yes') })).catch(() => {});
      await world.backend.stream(`chat.session.${world.id}`, 'job').next();
      const { chat, shows } = world.openTab({ follows: false });
      const resumed = chat.resumeStream();
      await shows('Yes');
      world.proxy.refuses = () => true;
      world.proxy.cut();
      await Promise.all([first, pipe('No, never')]);
      world.proxy.refuses = () => false;
      await resumed;
      assert.deepEqual([chat.error?.code, textsOf(chat.messages)], ['stream_superseded', ['Yes']]);
    });

    test('a user who may publish to the topic cannot write into the chat', async (t) => {
      const world = await openChat(t, server);
      const tab = world.openTab();
      const call = await ask(world, tab, 'Hello', 'Hi');
      const guest = world.connect({ token: await token({ sub: 'guest', pubsub: { publish: ['chat.**'] } }) });
      const data = {
        streamId: 'x',
        answerId: 'x',
        after: null,
        message: { id: 'm', role: 'user', parts: [] },
      };
      await guest.publish(`chat.session.${world.id}`, { type: 'chat.turn', data });
      call.finish();
      await world.settles([tab], 'Hello', 'Hi');
      (await ask(world, tab, 'Still there?', 'Yes')).finish();
      await world.settles([tab], 'Hello', 'Hi', 'Still there?', 'Yes');
    });

    test('a wrong route or body is an error that names the cause', async (t) => {
      const world = await openChat(t, server);
      const tab = world.openTab({ fetch: async () => new Response('data: {"type":"start"}\n\n') });
      await tab.chat.sendMessage({ text: 'Hello' });
      assert.match(tab.chat.error.message, /must answer with the response of streamChat/);
      const bodies = {
        '"id"': null,
        '"messages"': { id: 'a', messages: [null] },
        '"streamId"': { id: 'a', messages: [] },
      };
      for (const [field, body] of Object.entries(bodies)) {
        const response = await world.route('', { body: JSON.stringify(body) });
        assert.deepEqual([response.status, (await response.text()).includes(field)], [400, true]);
      }
    });

    test('the hook stops the model when told to, and not when it is unmounted', async (t) => {
      const world = await openChat(t, server);
      const mount = () =>
        renderHook(t, { client: world.connect() }, () =>
          useRingcastChat({ id: world.id, messages: world.saved, fetch: world.route }),
        );
      const first = await mount();
      void (await first.until(() => true)).sendMessage({ text: 'Hello' });
      const call = await world.nextCall();
      call.say('One');
      await first.until(({ messages }) => textsOf(messages)[1] === 'One');
      first.unmount();
      const second = await mount();
      await second.until(({ messages }) => textsOf(messages)[1] === 'One');
      call.say(' two');
      const { stop } = await second.until(({ messages }) => textsOf(messages)[1] === 'One two');
      assert.equal(call.signal.aborted, false);
      await stop();
      const chat = await second.until(({ status }) => status === 'ready');
      await world.settles([{ chat }], 'Hello', 'One two');
      assert.deepEqual([call.signal.aborted, chat.error], [true, undefined]);
    });
  });
}
