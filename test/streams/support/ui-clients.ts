/** The UI protocols' own client libraries, reading from whatever `respond` gives. */
import { HttpAgent } from '@ag-ui/client';
import { Chat } from '@ai-sdk/react';
import { DefaultChatTransport } from 'ai';
import { DefaultChatTransport as Transport6 } from 'ai6';
import { Chat as Chat6 } from 'ai6-react';
import { serviceToken } from '../../support/server.ts';

export type Respond = () => Promise<Response>;

export function direct(body: string | Buffer): Respond {
  return async () => new Response(body, { headers: { 'content-type': 'text/event-stream' } });
}

export function route(server: { url: string }, protocol: string, topic: string, query = 'id=s'): Respond {
  return () =>
    fetch(`${server.url}/v1/${protocol}/${topic}/stream?${query}`, {
      headers: { authorization: `Bearer ${serviceToken}` },
    });
}

export function chatOf(respond: Respond, version = 7, options: object = {}): any {
  const [Class, Transport]: any[] = version < 7 ? [Chat6, Transport6] : [Chat, DefaultChatTransport];
  return new Class({ transport: new Transport({ fetch: respond }), ...options });
}

export function plain(value: unknown): any {
  return JSON.parse(JSON.stringify(value));
}

/** What a page that has just loaded shows. */
export async function readChat(respond: Respond, version = 7) {
  const data: unknown[] = [];
  let finishReason: unknown;
  const chat = chatOf(respond, version, {
    onData: (part: unknown) => data.push(plain(part)),
    onFinish: (event: any) => (finishReason = event.finishReason),
  });
  await chat.resumeStream();
  return plain({ messages: chat.messages, data, finishReason, error: chat.error?.message });
}

export async function readAgent(respond: Respond) {
  const agent = new HttpAgent({ url: 'http://unused.invalid', fetch: respond });
  const endings: unknown[] = [];
  const note = ({ event }: any) => void endings.push(event);
  const { result } = await agent.runAgent({}, { onRunErrorEvent: note, onRunFinishedEvent: note });
  return plain({
    messages: agent.messages,
    state: agent.state,
    interrupts: agent.pendingInterrupts,
    result,
    endings,
  });
}

/** The same response, broken off after so many bytes. */
export function cutAfter(respond: Respond, sizeBytes: number): Respond {
  return async () => {
    const response = await respond();
    let left = sizeBytes;
    const cutter = new TransformStream<Uint8Array, Uint8Array>({
      async transform(bytes, controller) {
        controller.enqueue(bytes.subarray(0, left));
        left -= bytes.length;
        if (left > 0) return;
        // The client gets its turn at the last bytes first.
        await new Promise(setImmediate);
        controller.error(new TypeError('network error'));
      },
    });
    return new Response(response.body!.pipeThrough(cutter), response);
  };
}
