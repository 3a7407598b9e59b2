import assert from 'node:assert/strict';
import { test, type TestContext } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { TcpProxy } from '../support/proxy.ts';
import { onEveryShape, type TestServer } from '../support/server.ts';
import { CHAT_ENDING, chatChunk, lines, sse } from './support/bodies.ts';
import { holds, Pipe, stateOf } from './support/pipe.ts';
import { Random } from '../support/random.ts';
import { ResumingReader, type ReaderOptions } from './support/resuming-reader.ts';
import { transcript } from './support/transcript.ts';

/** `STREAM_SEEDS=100` looks further. A seed fixes what is sent and where it is cut, though not the threads' timing. */
const SEEDS = Number(process.env.STREAM_SEEDS ?? 2);
const STEPS = 400;
const PIECES = ['a', ' word', '\n\n', '\r', '"', '\\', 'é', '日本', '😀', '\u2028', 'data: ', '\0', '</s>'];
const KINDS = ['openai', 'ndjson', 'text', 'socket'] as const;
const READERS = [
  { transport: 'ws' },
  { transport: 'ws', throttleMs: 0 },
  { transport: 'ws', throttleMs: 15 },
  { transport: 'sse' },
  { transport: 'sse', throttleMs: 15 },
] as const;

/** One stream's producer, which keeps what its readers must end up with. */
async function startProducer(
  server: TestServer,
  topic: string,
  kind: (typeof KINDS)[number],
  random: Random,
) {
  const expected = {
    text: '',
    reasoning: '',
    inputs: {} as Record<string, string>,
    ending: 'message.complete',
  };
  const socket = kind === 'socket' ? await server.connect() : undefined;
  const pipe = kind === 'socket' ? undefined : new Pipe(server, topic, `id=${kind}&format=${kind}`);
  const write = (text: string) => random.cut(Buffer.from(text), 80).forEach((piece) => pipe!.write(piece));
  const send = (type: string, data: any = {}) => {
    if (socket) return socket.publish(topic, { stream_id: kind, ...data }, { message_type: type });
    if (kind === 'ndjson') return write(lines({ type, data }));
    write(
      kind === 'text'
        ? data.content
        : sse(chatChunk({ [type === 'token' ? 'content' : type]: data.content })),
    );
  };
  await (socket ? send('stream.start') : holds(server, topic, '', kind));

  function step(): void {
    const content = random.pick(PIECES) + random.below(100);
    const roll = random.below({ text: 7, openai: 9, ndjson: 11, socket: 11 }[kind]);
    if (roll < 7) expected.text += content;
    else if (roll < 9) expected.reasoning += content;
    if (roll < 9) return void send(roll < 7 ? 'token' : 'reasoning', { content });
    const callId = `call${roll}`;
    if (!(callId in expected.inputs)) void send('tool.start', { call_id: callId, name: 'f' });
    expected.inputs[callId] = (expected.inputs[callId] ?? '') + content;
    void send('tool.input', { call_id: callId, content });
  }
  const end = () => (pipe ? pipe.end(kind === 'openai' ? CHAT_ENDING : '') : send('message.complete'));
  return { kind, expected, step, end };
}

/** Each link is cut at a random byte. The range grows, so that a long replay gets through in the end. */
async function cuttingProxy(t: TestContext, server: TestServer, random: Random): Promise<number> {
  const proxy = await TcpProxy.start(server.running.httpPort);
  let links = 0;
  proxy.cutAfterBytes = () => 1 + random.below(3000 + 300 * links++);
  t.after(() => proxy.close());
  return proxy.port;
}

/** Fills the sockets of readers that have stopped reading, so that what follows has to wait in the server. */
async function fillSockets(server: TestServer, topic: string): Promise<void> {
  const publisher = await server.connect();
  await Promise.all(
    Array.from({ length: 100 }, () => publisher.publish(topic, 'x'.repeat(60_000), { transient: true })),
  );
}

async function runScenario(t: TestContext, server: TestServer, seed: number): Promise<void> {
  const random = new Random(seed);
  const [topic, ballast] = [`property.${seed}`, `ballast.${seed}`];
  const readers: [string, ResumingReader][] = [];
  const addReader = (name: string, options: Omit<ReaderOptions, 'topics'>, topics = [topic]) => {
    const reader = new ResumingReader({ ...options, topics });
    t.after(() => reader.close());
    readers.push([`${name} ${JSON.stringify(options)}`, reader]);
    return reader;
  };
  const addCutReader = async (options: (typeof READERS)[number]) =>
    addReader('cut', { ...options, port: await cuttingProxy(t, server, new Random(random.below(2 ** 30))) });

  const slow = READERS.map((options) =>
    addReader('slow', { ...options, port: server.running.httpPort }, [topic, ballast]),
  );
  for (const reader of slow) await reader.subscriptions.take(() => true).then(() => reader.link.pause());
  await fillSockets(server, ballast);
  for (const options of READERS) await addCutReader(options);

  const producers = [];
  for (const kind of KINDS) producers.push(await startProducer(server, topic, kind, random));
  const [publisher, plain] = [await server.connect(), [] as number[]];
  for (let step = 0; step < STEPS; step++) {
    const [roll, index] = [random.below(400), random.below(KINDS.length)];
    if (roll < 3) producers[index] = await startRetry(server, topic, producers[index], random);
    else if (roll < 7) await addCutReader(random.pick(READERS));
    else if (roll < 40) publisher.send({ type: 'publish', topic, data: plain[plain.push(step) - 1] });
    else if (roll < 120) await setTimeout(1);
    else producers[index].step();
  }
  await Promise.all(producers.map((producer) => producer.end()));
  await publisher.publish(topic, 'over');
  for (const reader of slow) reader.link.resume();
  await addCutReader(random.pick(READERS));

  for (const [name, reader] of readers) {
    await reader.messages.until(
      () => reader.messages.all.at(-1)?.data === 'over',
      `the last message, by ${name}`,
    );
    const { all } = reader.messages;
    assert.deepEqual(reader.complaints, [], name);
    assert.ok(
      all.every(({ offset }, index) => index === 0 || offset > all[index - 1].offset),
      `${name}: offsets rise`,
    );
    assert.deepEqual(all.map(({ data }) => data).filter(Number.isInteger), plain, name);
    for (const { kind, expected } of producers)
      assert.deepEqual(transcript(all, kind), expected, `${name}, ${kind}`);
  }
  for (const { kind, expected } of producers)
    assert.equal((await stateOf(server, topic, kind)).content, expected.text);
  const wasMerged = ({ messages }: ResumingReader) => messages.all.length < messages.all.at(-1).offset;
  assert.ok(slow.every(wasMerged), 'the slow readers did fall behind');
  assert.ok(
    readers.some(([, reader]) => reader.subscriptions.all.length > 2),
    'readers did resume',
  );
}

/** Opens the same id again, once the earlier attempt has text whose withdrawal can be waited for. */
async function startRetry(
  server: TestServer,
  topic: string,
  earlier: Awaited<ReturnType<typeof startProducer>>,
  random: Random,
) {
  while (earlier.expected.text === '') earlier.step();
  await holds(server, topic, earlier.expected.text, earlier.kind);
  return startProducer(server, topic, earlier.kind, random);
}

onEveryShape(
  { historyMaxMessages: 1000, slowReaderBytes: '16MB', slowReadersTotalBytes: '1GB' },
  (server) => {
    test('every reader’s text is exact, however streams interleave and readers are cut, slow or throttled', async (t) => {
      for (let seed = 1; seed <= SEEDS; seed++)
        await t.test(`seed ${seed}`, (t) => runScenario(t, server(), seed));
    });
  },
  [0, 4],
);
