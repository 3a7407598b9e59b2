import { ORGANIZATION } from '../load/shape.ts';
import type { Dialect } from '../wire/dialect.ts';
import { EventStreamLink } from '../wire/event-stream.ts';
import type { LinkListener } from '../wire/link.ts';
import { PipeLinkWriter } from '../wire/pipe-link.ts';
import { BLANK_STAMP } from '../wire/stamp.ts';
import { uploading } from '../wire/upload.ts';
import { frameTemplate, WebSocketLink } from '../wire/websocket.ts';

export interface Deployment {
  url: URL;
  serviceToken: string;
  userToken(index: number): Promise<string>;
}

export interface Use {
  /** How subscribers read. */
  transport?: 'websocket' | 'sse';
  /** Publish by one streaming POST of an OpenAI response per topic, instead of on one WebSocket. */
  piped?: boolean;
  /** Wildcard patterns that each subscriber holds besides its topics. They match nothing. */
  patternsEach?: number;
  /** False keeps WebSocket subscribers from joining their topics' presence. */
  presence?: boolean;
}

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
    await link.ask(JSON.stringify({ type: 'subscribe', topics, presence: use.presence }), '"subscribed"');
    return link;
  };
}

/** Ringcast's own envelope passes 200 bytes, so the payload is the bare stamp. */
export function ringcastDialect(deployment: Deployment, use: Use): Dialect {
  const { url, serviceToken } = deployment;
  const subscribe = subscriberFor(deployment, use);
  const headers = { Authorization: `Bearer ${serviceToken}` };
  if (use.piped)
    return {
      subscribe,
      ...uploading((topic) => new URL(`v1/topics/${topic}/streams?format=openai`, url), headers),
    };
  return {
    subscribe,
    publisherPerTopic: false,
    openPublisher: (_topic, listener) => authenticate(url, serviceToken, listener),
    openAnswers: (listener) => PipeLinkWriter.open(url, serviceToken, listener),
    template: (topic, payload = JSON.stringify({ text: BLANK_STAMP })) =>
      frameTemplate(`{"type":"publish","topic":"${topic}","data":${payload}}`),
  };
}
