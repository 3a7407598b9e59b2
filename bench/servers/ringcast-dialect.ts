import { ORGANIZATION } from '../load/shape.ts';
import type { Dialect } from '../wire/dialect.ts';
import { EventStreamLink } from '../wire/event-stream.ts';
import type { LinkListener } from '../wire/link.ts';
import { BLANK_STAMP } from '../wire/stamp.ts';
import { chunkTemplate, UploadLink } from '../wire/upload.ts';
import { frameTemplate, WebSocketLink } from '../wire/websocket.ts';

export interface Deployment {
  url: URL;
  serviceToken: string;
  userToken(index: number): Promise<string>;
}

export interface Use {
  /** How subscribers read. */
  transport?: 'websocket' | 'sse';
  /** Publish by piping one OpenAI response per topic, instead of frames on one WebSocket. */
  piped?: boolean;
  /** Wildcard patterns that each subscriber holds besides its topics. They match nothing. */
  patternsEach?: number;
}

const OPENAI_CHUNK = JSON.stringify({
  id: 'chatcmpl-0123456789abcdefghijklmnopqrs',
  object: 'chat.completion.chunk',
  created: 1766195258,
  model: 'gpt-4o-2024-08-06',
  system_fingerprint: 'fp_0123456789',
  choices: [{ index: 0, delta: { content: BLANK_STAMP }, logprobs: null, finish_reason: null }],
});

export async function authenticate(url: URL, token: string, listener: LinkListener): Promise<WebSocketLink> {
  const link = await WebSocketLink.open(new URL('ws', url), listener, { refusal: /"type":"(auth\.)?error"/ });
  await link.ask(JSON.stringify({ type: 'auth', token }), '"auth.ok"');
  return link;
}

function subscriberFor({ url, userToken }: Deployment, use: Use): Dialect['subscribe'] {
  return async (named, index, listener) => {
    const patterns = Array.from(
      { length: use.patternsEach ?? 0 },
      (_, n) => `org.${ORGANIZATION}.*.w${index}-${n}`,
    );
    const topics = [...named, ...patterns];
    const token = await userToken(index);
    if (use.transport === 'sse') {
      const address = new URL(`v1/subscribe?topics=${topics.join(',')}`, url);
      return EventStreamLink.open(address, { Authorization: `Bearer ${token}` }, listener, 'subscribed');
    }
    const link = await authenticate(url, token, listener);
    await link.ask(JSON.stringify({ type: 'subscribe', topics }), '"subscribed"');
    return link;
  };
}

/** Ringcast's own envelope passes 200 bytes, so the payload is the bare stamp. */
export function ringcastDialect(deployment: Deployment, use: Use): Dialect {
  const { url, serviceToken } = deployment;
  const subscribe = subscriberFor(deployment, use);
  if (!use.piped) {
    return {
      subscribe,
      publisherPerTopic: false,
      openPublisher: (_topic, listener) => authenticate(url, serviceToken, listener),
      template: (topic) =>
        frameTemplate(JSON.stringify({ type: 'publish', topic, data: { text: BLANK_STAMP } })),
    };
  }
  const headers = { Authorization: `Bearer ${serviceToken}`, 'Content-Type': 'text/event-stream' };
  return {
    subscribe,
    publisherPerTopic: true,
    openPublisher: async (topic, listener) =>
      new UploadLink(new URL(`v1/topics/${topic}/streams?format=openai`, url), headers, listener),
    template: () => chunkTemplate(`data: ${OPENAI_CHUNK}\n\n`),
  };
}
