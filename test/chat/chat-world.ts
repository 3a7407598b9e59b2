import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import type { TestContext } from 'node:test';
import { isDeepStrictEqual } from 'node:util';
import { Chat } from '@ai-sdk/react';
import { PubSub } from '@ringcast/client';
import { RingcastChatTransport, streamChat } from '@ringcast/client/ai-sdk';
import {
  convertToModelMessages,
  lastAssistantMessageIsCompleteWithApprovalResponses,
  streamText,
  tool,
} from 'ai';
import { MockLanguageModelV3 } from 'ai/test';
import { z } from 'zod';
import { eventually, Inbox } from '../support/inbox.ts';
import { TcpProxy } from '../support/proxy.ts';
import { serviceToken, token, type TestServer } from '../support/server.ts';

const USAGE = { inputTokens: { total: 1 }, outputTokens: { total: 1 } };

export const asJson = (value: unknown) => JSON.parse(JSON.stringify(value));
export const textsOf = (messages: any[]) =>
  messages.map(({ parts }) => parts.flatMap((part) => (part.type === 'text' ? part.text : [])).join('|'));

/** A model whose calls the test answers word by word. */
function steeredModel(calls: Inbox<any>) {
  return new MockLanguageModelV3({
    async doStream({ prompt, abortSignal }) {
      let out!: ReadableStreamDefaultController;
      const stream = new ReadableStream({ start: (controller) => void (out = controller) });
      abortSignal!.addEventListener('abort', () => out.error(abortSignal!.reason));
      const write = (...parts: object[]) =>
        abortSignal!.aborted || parts.forEach((part) => out.enqueue(part));
      write({ type: 'text-start', id: 't' });
      calls.push({
        prompt,
        signal: abortSignal,
        write,
        say: (delta: string) => write({ type: 'text-delta', id: 't', delta }),
        finish(toolName?: string) {
          write({ type: 'text-end', id: 't' });
          if (toolName) write({ type: 'tool-call', toolCallId: randomUUID(), toolName, input: '{}' });
          write({
            type: 'finish',
            finishReason: { unified: toolName ? 'tool-calls' : 'stop' },
            usage: USAGE,
          });
          out.close();
        },
      });
      return { stream };
    },
  });
}

/** One chat with its backend and database. Its tabs reach Ringcast through a proxy that the test can cut. */
export async function openChat(t: TestContext, server: TestServer) {
  const id = randomUUID();
  const proxy = await TcpProxy.start(server.running.httpPort);
  const backend = new PubSub({ url: server.url, token: serviceToken });
  const calls = new Inbox<any>();
  const work: Promise<void>[] = [];
  const closers: (() => void)[] = [];
  const world = { saved: [] as any[], payments: 0, exists: true, faults: [] as unknown[] };
  const tools = {
    pay: tool({ inputSchema: z.object({}), needsApproval: true, execute: () => ++world.payments }),
    locate: tool({ inputSchema: z.object({}) }),
  };
  const route = (_url: unknown, init: any) =>
    streamChat(backend, JSON.parse(init.body), {
      answer: async ({ messages, signal }) =>
        streamText({
          model: steeredModel(calls),
          messages: await convertToModelMessages(messages),
          tools,
          abortSignal: signal,
          onError() {},
        }),
      save: (messages) => Object.assign(world, { saved: asJson(messages), exists: true }),
      waitUntil: (promise) => work.push(promise),
      onError: (error) => world.faults.push(error),
    });
  t.after(async () => {
    for (const close of closers) close();
    backend.disconnect();
    await proxy.close();
    assert.deepEqual(world.faults, []);
  });

  function connect(options: object = {}) {
    const fetchToken = () => token({ sub: 'ada', sessions: world.exists ? [id] : [] });
    const url = `http://127.0.0.1:${proxy.port}`;
    const client = new PubSub({ url, token: fetchToken, minBackoffMs: 10, maxBackoffMs: 50, ...options });
    closers.push(() => client.disconnect());
    return client;
  }

  /** A page load: it starts from what is saved, unless it is given `messages`. */
  function openTab({ follows = true, loadMessages, fetch = route, ...init }: any = {}) {
    const client = connect();
    const transport = new RingcastChatTransport(client, { fetch });
    const sendAutomaticallyWhen = lastAssistantMessageIsCompleteWithApprovalResponses;
    const chat: any = new Chat({
      id,
      messages: asJson(world.saved),
      transport,
      sendAutomaticallyWhen,
      ...init,
    });
    const tab = {
      chat,
      client,
      trouble: undefined as Error | undefined,
      stop: () => transport.stop(id),
      shows: (...texts: string[]) => becomes(() => textsOf(chat.messages), texts),
    };
    if (follows)
      closers.unshift(transport.follow(chat, { loadMessages, onTrouble: (error) => (tab.trouble = error) }));
    return tab;
  }

  /** Waits until these texts are saved, and each tab is at rest with exactly the saved messages. */
  async function settles(tabs: { chat: any }[], ...texts: string[]) {
    await Promise.all(work);
    await becomes(() => textsOf(world.saved), texts);
    for (const tab of tabs)
      await becomes(() => [tab.chat.status, asJson(tab.chat.messages)], ['ready', world.saved]);
  }

  const nextCall = () => calls.take(() => true);
  return Object.assign(world, { id, proxy, backend, calls, route, nextCall, connect, openTab, settles });
}

export async function becomes(probe: () => unknown, expected: unknown): Promise<void> {
  await eventually(() => isDeepStrictEqual(probe(), expected), 10_000).catch(() => {});
  assert.deepEqual(probe(), expected);
}
