import { once } from 'node:events';
import type { TestContext } from 'node:test';
import { EventSource } from 'eventsource';
import { Inbox } from '../../support/inbox.ts';

export interface Block {
  event?: string;
  id?: string;
  retry?: string;
  text: string;
  data: any;
}

/** Reads SSE as a hand-written front end does: `fetch`, blocks split at blank lines, and `JSON.parse`. */
export async function fetchBlocks(t: TestContext, url: string, init: RequestInit = {}) {
  const stop = new AbortController();
  t.after(() => stop.abort());
  const response = await fetch(url, { ...init, signal: stop.signal });
  const reader = { response, blocks: new Inbox<Block>(), lastId: '', abort: () => stop.abort() };
  const ended = (async () => {
    let pending = '';
    for await (const chunk of response.body!.pipeThrough(new TextDecoderStream())) {
      const whole = (pending + chunk).split('\n\n');
      pending = whole.pop()!;
      for (const block of whole) {
        const fields = Object.fromEntries(block.split('\n').map((line) => line.split(/: (.*)/s)));
        reader.lastId = fields.id ?? reader.lastId;
        if (fields.data) reader.blocks.push({ ...fields, text: fields.data, data: JSON.parse(fields.data) });
      }
    }
  })().catch((error) => {
    if (error instanceof SyntaxError) throw error;
  });
  const next = (event: string) => reader.blocks.take((block) => block.event === event, `a ${event} event`);
  return Object.assign(reader, { ended, next, names: () => reader.blocks.all.map(({ event }) => event) });
}

/** A bare `EventSource` with only `onmessage`, which reconnects by itself. */
export async function listen(t: TestContext, url: string, token: string) {
  const source = new EventSource(`${url}${url.includes('?') ? '&' : '?'}token=${token}`);
  const events = new Inbox<any>();
  const texts: string[] = [];
  t.after(() => source.close());
  source.onmessage = ({ data }) => {
    texts.push(data);
    events.push(JSON.parse(data));
  };
  await once(source, 'open');
  return {
    source,
    events,
    texts,
    next: (type: string) => events.take((event) => event.type === type, `a ${type} event`),
    of: (type: string) => events.all.filter((event) => event.type === type),
    types: () => events.all.map(({ type }) => type),
  };
}
