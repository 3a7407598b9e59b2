// The TypeScript SDK behind the protocol that `remote-sdk.ts` describes. Its argument is the transport.
import { createInterface } from 'node:readline';
import { transaction } from '../../../clients/js/src/extras/batch.ts';
import { markRead, readMarkers } from '../../../clients/js/src/extras/markers.ts';
import { startRun } from '../../../clients/js/src/extras/runs.ts';
import { reduceSpace } from '../../../clients/js/src/extras/spaces.ts';
import { sessionIds, signToken } from '../../../clients/js/src/extras/token.ts';
import { PubSub, RingcastError, topicSegment } from '../../../clients/js/src/index.ts';
import { jsonLine } from './json-line.ts';

const transport = process.argv[2] as 'auto' | 'sse';
const clients = new Map();
/** What each client's token function will return. */
const offers = new Map();
const subscriptions = new Map();
const write = (line) => process.stdout.write(jsonLine(line));

function streamOnWire({ toolCalls, finishReason, cancelReason, ...stream }) {
  return { ...stream, tool_calls: toolCalls, finish_reason: finishReason, cancel_reason: cancelReason };
}

async function* pieces(texts) {
  yield* texts;
}

const operations = {
  open(_, { name, url, tokens, as_function, heartbeat_ms, timeout_ms }) {
    const ask = async (request) => {
      write({ name, event: 'asked', value: request });
      return tokens.length > 1 ? tokens.shift() : tokens[0];
    };
    const token = tokens.length === 1 && !as_function ? tokens[0] : ask;
    const timing = { heartbeatMs: heartbeat_ms, timeoutMs: timeout_ms, minBackoffMs: 20, maxBackoffMs: 200 };
    const client = new PubSub({ url, token, transport, ...timing });
    client.onState((state, error) => write({ name, event: 'state', value: { state, code: error?.code } }));
    clients.set(name, client);
    offers.set(client, tokens);
  },
  offer: (client, { tokens }) => void offers.get(client).splice(0, Infinity, ...tokens),
  renew_token: (client) => client.renewToken(),
  sign: (_, { secret, user, topics }) => signToken(secret, { user, sessions: sessionIds(topics) }),
  async subscribe(client, { name, topic, throttle_ms, ...options }) {
    const emit = (event, value) => write({ name, event, value });
    const subscription = await client.subscribe(topic, {
      ...options,
      throttleMs: throttle_ms,
      onMessage: (message) => emit('message', message),
      onPresence: (members) => emit('presence', members),
      onStream: (stream) => emit('stream', streamOnWire(stream)),
      onGap: (lost) => emit('gap', lost),
      onEnd: (error) => emit('end', { code: error?.code }),
    });
    subscriptions.set(name, subscription);
  },
  async take(client, { topic, count, since }) {
    const taken = [];
    for await (const { data } of client.watch(topic, { since })) if (taken.push(data) === count) break;
    return taken;
  },
  async follow(client, { topic, id }) {
    let last;
    for await (last of client.stream(topic, id));
    return streamOnWire(last);
  },
  batch: (client, { messages, outcome }) =>
    transaction(client, (batch) => {
      for (const { topic, ...message } of messages) batch.publish(topic, message);
      if (outcome === 'rollback') batch.rollback();
      if (outcome === 'throw') throw new RingcastError('internal', 'The database refused');
    }),
  async run(client, { topic, input, cancel_at }) {
    const run = await startRun(client, topic, { input, agentId: 'bot' });
    let last;
    for await (last of run) if (last.status === 'streaming' && last.text === cancel_at) await run.cancel();
    return streamOnWire(last);
  },
  resource_event: (client, { user_id, resource, action, data, channels }) =>
    transaction(client, (batch) => batch.resourceEvent(user_id, resource, action, data, { channels })),
  mark_read: (client, { topic, message_id }) => markRead(client, topic, { messageId: message_id }),
  read_markers: (client, { topics, ...options }) => readMarkers(client, topics, options),
  space_entries: (_, { events }) =>
    events
      .reduce((entries, event) => reduceSpace(entries, event), [])
      .map(({ key, status, text }) => [key, status, text]),
  unsubscribe: (_, { name }) => subscriptions.get(name).unsubscribe(),
  checkpoint: (_, { name }) => subscriptions.get(name).checkpoint(),
  publish: (client, { topic, ...message }) => client.publish(topic, message),
  publish_all: (client, { topic, values }) =>
    Promise.all(values.map((data) => client.publish(topic, { data }))),
  publish_at_once: (client, { topic, messages }) =>
    Promise.all(
      messages.map((message) =>
        client.publish(topic, message).then(
          () => null,
          ({ code }) => code,
        ),
      ),
    ),
  update_presence: (client, { topic, update }) => client.updatePresence(topic, update),
  cancel: (client, { topic, id, reason }) => client.cancel(topic, id, { reason }),
  pipe: (client, { topic, id, texts }) => client.pipe(topic, pieces(texts), { id }),
  history: (client, { topic, limit }) => client.history(topic, { limit }),
  presence: (client, { topic }) => client.presence(topic),
  topic_segment: (_, { id }) => topicSegment(id),
  close: (client) => client.disconnect(),
};

createInterface({ input: process.stdin }).on('line', async (line) => {
  const { call, client, operation, args } = JSON.parse(line);
  try {
    write({ call, result: await operations[operation](clients.get(client), args) });
  } catch (error) {
    write({
      call,
      error: { code: error instanceof RingcastError ? error.code : 'crash', message: error.message },
    });
  }
});
