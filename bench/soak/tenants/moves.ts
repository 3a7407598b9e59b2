// Everything that a user may send, on every route and in every dialect. A seed chooses the order and the details.
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import type { Random } from '../../../test/support/random.ts';
import type { BadTenant } from './bad-tenant.ts';
import { type Inputs, KB, list } from './inputs.ts';

export interface Turn {
  readonly tenant: BadTenant;
  readonly random: Random;
  readonly inputs: Inputs;
  /** Each as a method and a path with `{parameters}`. */
  readonly routes: readonly string[];
}

/** Those that `/openapi.json` does not list. */
export const DIALECT_ROUTES = `GET /api/v1/user/me/events, GET /api/events, GET /api/events/{channel},
  POST /api/generate/{id}, POST /api/upload, DELETE /api/jobs/{id}, POST /api/chat/messages, POST /api/chat/typing,
  GET /v1/agents/{id}/execute/stream, POST /v1/agents/{id}/execute/stream, GET /api/spaces/{space}/events,
  GET /api/entities/{id}/events, GET /api/runs/{id}/events, POST /api/spaces/{space}/runs,
  POST /api/spaces/{space}/piped-runs, POST /api/runs/{id}/cancel, GET /api/spaces/{space}/read,
  POST /api/spaces/{space}/read`.split(/,\s+/);

const BOMB = gzipSync(Buffer.from(`{"messages":[${'{},'.repeat(2_700_000)}{}]}`));
const TINY_CHUNKS = Buffer.from('1\r\nx\r\n'.repeat(200_000));
const OLD_MESSAGE_ID = 'msg_00000000010000000000000001';
/** Topics, each with a route that translates it. An id of another epoch brings all of their history. */
const REPLAYS = [
  ['room.lobby', '/api/events/channel:lobby', 'AAAAAAAA-1'],
  ['space.s1', '/api/spaces/s1/events', 'AAAAAAAA-1'],
  ['space.s1', '/api/spaces/s1/read', ''],
  ['user.mallory.events', '/api/v1/user/me/events?channels=a', 'AAAAAAAA-1.AAAAAAAA-1'],
] as const;

const subscribe = (topics: string[], options: object = {}): object => ({
  type: 'subscribe',
  topics,
  ...options,
});

async function times(count: number, act: (index: number) => unknown): Promise<void> {
  await Promise.all(list(count, async (index) => act(index)));
}

/** A masked frame's start, with a mask of zeros. */
function frameHead(first: number, length: number): Buffer {
  if (length < 126) return Buffer.from([first, 0x80 | length, 0, 0, 0, 0]);
  const head = Buffer.from([first, 0xff, ...list(12, () => 0)]);
  head.writeUInt32BE(length, 6);
  return head;
}

function requestTo({ tenant, random, inputs }: Turn, route: string, count: number): void {
  const [method, template] = route.split(' ') as [string, string];
  const topic = random.pick([inputs.topic(), inputs.topic(), '**', 'user.mallory.*', inputs.wildcard(80)]);
  const values: Record<string, string> = { topic, space: 's1', channel: 'channel:lobby' };
  const path = template.replace(/\{(\w+)\}/g, (_, name: string) => values[name] ?? `s${random.below(300)}`);
  const names = random.pick([[topic], inputs.names(200)]).join(',');
  const query = random.pick([
    `topics=${names}&since=0&limit=500`,
    `topics=${names}`,
    `channels=${names}&input=a`,
  ]);
  const valid = {
    input: inputs.bulk(200 * KB),
    agentEntityId: 'backend',
    content: 'a',
    channel: 'channel:lobby',
  };
  const body = random.pick([
    () => inputs.message(),
    () => inputs.fields(),
    () => ({ ...valid, isTyping: true, lastMessageId: 1, message_id: OLD_MESSAGE_ID }),
    () => ({ topics: inputs.names(1000), ...inputs.subscribeOptions() }),
  ])();
  const json = method === 'GET' || method === 'DELETE' ? undefined : Buffer.from(JSON.stringify(body));
  const reads = random.chance(0.7);
  for (let left = count; left > 0; left--) tenant.open(method, `${path}?${query}`, {}, reads).end(json);
}

export const MOVES: Record<string, (turn: Turn) => Promise<void> | void> = {
  async wildcards({ tenant, random, inputs }) {
    const [count, segments] = [random.pick([1, 10, 1000]), random.pick([1, 3, 6, 80, 124])];
    const topics = list(count, () => inputs.wildcard(segments));
    await tenant.ask(await tenant.connect(), subscribe(topics, inputs.subscribeOptions()));
  },

  async 'subscribe and leave'({ tenant, inputs }) {
    const line = await tenant.connect();
    for (const topics of list(5, () => inputs.names(1000)))
      await tenant.ask(line, subscribe(topics), { type: 'unsubscribe', topics });
  },

  hold: ({ tenant, random, inputs }) =>
    times(random.pick([3, 40]), async () =>
      tenant.ask(await tenant.connect(), subscribe(inputs.names(650), inputs.subscribeOptions())),
    ),

  async presence({ tenant, random, inputs }) {
    const update = { type: 'presence.update', data: { a: inputs.bulk(4000) } };
    const topics = random.pick([inputs.names(1000), ['room.lobby']]);
    await times(random.pick([3, 30]), async () =>
      tenant.ask(await tenant.connect(), subscribe(topics), update, update),
    );
  },

  async 'read everything'({ tenant, random }) {
    const [stalls, options] = [random.chance(0.5), random.pick([{ since: 0 }, { throttle_ms: 1 }, {}])];
    await times(random.pick([1, 50]), async () => {
      const line = await tenant.connect();
      if (stalls) line?.socket.pause();
      await tenant.ask(line, ...list(stalls ? 300 : 1, () => subscribe(['user.mallory.*'], options)));
    });
  },

  async publish({ tenant, inputs }) {
    const frames = list(20, () => {
      const { type, ...message } = inputs.message();
      return { type: 'publish', topic: inputs.topic(), message_type: type, ...message };
    });
    await tenant.ask(await tenant.connect(), ...frames);
  },

  async 'other frames'({ tenant, random, inputs }) {
    const frame = random.pick([
      { type: 'auth', token: tenant.token },
      { type: 'cancel', topic: 'user.mallory.t0', stream_id: `s${random.below(300)}` },
      { ...inputs.fields(), type: random.pick(['subscribe', 'unsubscribe', 'presence.update', 'ping']) },
    ]);
    await tenant.ask(await tenant.connect(), subscribe(inputs.names(100)), ...list(500, () => frame));
  },

  async 'raw frames'({ tenant, random, inputs }) {
    const large = Buffer.from(
      JSON.stringify({ type: 'unsubscribe', topics: ['a'], pad: inputs.bulk(1000 * KB) }),
    );
    const whole = Buffer.concat([frameHead(0x81, large.length), large]);
    const empties = (first: number): Buffer => Buffer.concat(list(40_000, () => frameHead(first, 0)));
    const bytes = random.pick([
      () => empties(0x81),
      () => empties(0x89),
      () => whole,
      () => whole.subarray(0, -1),
    ])();
    await times(random.pick([1, 60]), async () => (await tenant.connect())?.raw.write(bytes));
  },

  async "others' sessions"({ tenant, random }) {
    const sessions = (): string[] => list(128, () => `chat.session.x${random.below(1e9)}`);
    await times(20, async () => tenant.ask(await tenant.connect(), ...list(5, () => subscribe(sessions()))));
  },

  async 'agent platform'({ tenant, random, inputs }) {
    const channels = ['executions', 'agents', 'notifications'];
    const frames = list(random.pick([20, 1000]), (n) => ({
      type: random.pick(['subscribe', 'subscribe', 'subscribe', 'execute', 'cancel', 'unsubscribe']),
      id: `f${n}`,
      payload: {
        ...(n % 7 === 0 && inputs.fields()),
        channel: random.pick(channels),
        agent_id: 'a',
        input: n,
      },
    }));
    await tenant.ask(
      await tenant.connect('/ws'),
      { type: 'auth', payload: { token: tenant.token } },
      ...frames,
    );
  },

  async 'dense replays'({ tenant, random, inputs }) {
    const [topic, path, lastEventId] = random.pick(REPLAYS);
    const frame = {
      type: 'publish',
      topic,
      message_type: 'smartSpace.message',
      data: inputs.dense(256 * KB),
    };
    const filtered = subscribe([topic], { since: 0, filter: { data: { 'm0.0.a': 1 } } });
    await tenant.ask(await tenant.connect(), ...list(16, () => frame), filtered);
    await times(random.pick([1, 30]), () => tenant.open('GET', path, { 'last-event-id': lastEventId }).end());
  },

  async 'agent platform filters'({ tenant, random }) {
    const [value, hasIds] = ['v'.repeat(random.pick([1, 60 * KB])), random.chance(0.5)];
    const frames = list(1000, (n) => ({
      type: 'subscribe',
      id: hasIds ? `f${n}` : undefined,
      payload: { channel: 'executions', filters: { [`k${n}`]: value } },
    }));
    await tenant.ask(
      await tenant.connect('/ws'),
      { type: 'auth', payload: { token: tenant.token } },
      ...frames,
    );
  },

  'a few routes'(turn) {
    for (let left = 10; left > 0; left--) requestTo(turn, turn.random.pick(turn.routes), 1);
  },

  'one route, often': (turn) => requestTo(turn, turn.random.pick(turn.routes), 150),

  async 'pipelined requests'({ tenant, random }) {
    const headers = random.pick(['', `Authorization: ${tenant.token}\r\n`]);
    const one = `GET /v1/topics/user.mallory.t0/history HTTP/1.1\r\nHost: a\r\n${headers}\r\n`;
    const sockets = list(random.pick([1, 40]), () => tenant.raw(one));
    await sleep(200);
    for (const socket of sockets) socket.write(one.repeat(Math.floor((64 * KB) / one.length)));
  },

  'large bodies'({ tenant, random }) {
    const [isSlow, padding] = [random.chance(0.5), Buffer.alloc(7000 * KB, random.pick([' ', '\r\n']))];
    for (let left = 20; left > 0; left--) {
      if (isSlow) tenant.open('POST', '/v1/messages').write(padding);
      else tenant.open('POST', '/v1/messages', { 'content-encoding': 'gzip' }).end(BOMB);
    }
  },

  'bodies in tiny chunks'({ tenant, random, inputs }) {
    const path = random.pick(['/v1/messages', `/v1/topics/${inputs.topic()}/streams`]);
    const headers = random.pick(['', `Authorization: ${tenant.token}\r\n`]);
    const head = `POST ${path} HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n${headers}\r\n`;
    for (let left = random.pick([1, 20]); left > 0; left--) tenant.raw(head).write(TINY_CHUNKS);
  },

  pipes({ tenant, random, inputs }) {
    const [body, ends] = [inputs.answer(), random.chance(0.7)];
    for (let left = body.length < 100 * KB ? random.pick([10, 100]) : 10; left > 0; left--) {
      const pipe = tenant.open('POST', `/v1/topics/${inputs.topic()}/streams`);
      if (ends) pipe.end(body);
      else pipe.write(body);
    }
  },

  async 'pipe link'({ tenant, random, inputs }) {
    const [line, body] = [await tenant.connect('/v1/pipe'), inputs.answer().subarray(0, 32 * KB)];
    const refs = list(random.pick([5, 500]), (n) => n + 1);
    const open = (ref: number): object => {
      const stream = { topic: inputs.topic(), id: `s${random.below(300)}`, attempt: `a${Date.now()}` };
      return {
        type: 'open',
        ref,
        token: tenant.token,
        ...stream,
        returning: random.chance(0.2),
        pad: ref <= 3 ? inputs.bulk(250 * KB) : undefined,
      };
    };
    await tenant.ask(line, ...refs.map(open));
    for (let round = 0; round < 8; round++, await sleep(20)) {
      for (const ref of refs.slice(0, 10)) {
        const head = Buffer.alloc(9);
        head.writeUInt32BE(body.length, head.writeUInt32BE(ref, 1));
        tenant.send(line, Buffer.concat([head, body]));
      }
    }
    for (const ref of refs)
      if (random.chance(0.5)) tenant.send(line, { type: random.pick(['end', 'abort']), ref });
  },

  leave({ tenant, random }) {
    const part = random.pick([0.5, 1]);
    tenant.leave(() => random.chance(part));
  },
};
