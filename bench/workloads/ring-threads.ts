// A program: sends batches of records from its main thread to a worker, and prints what each record cost.
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { Board } from '../../actors/ring/board.ts';
import { allocatePairs, Mesh, type RingPair } from '../../actors/ring/mesh.ts';
import { ringCapacityFor } from '../../actors/ring/layout.ts';

const RECORD_BYTES = 200;
const BATCH = 1000;
const WARM_UP_MS = 300;

interface Channel {
  send(record: Uint8Array): void;
  flush(): void;
}

type Receive = (bytes: Uint8Array, start: number, end: number) => void;

interface Port {
  on(event: 'message', listener: (record: Uint8Array) => void): unknown;
  postMessage(record: Uint8Array): void;
}

interface Setup {
  kind: string;
  board: SharedArrayBuffer;
  pair: RingPair;
}

function overRing({ board, pair }: Setup, receive: Receive): Channel {
  const [index, peer] = isMainThread ? [0, 1] : [1, 0];
  const mesh = new Mesh(index, new Board(board), []);
  mesh.connect(peer, pair);
  const writer = mesh.writer(peer);
  void (async () => {
    for (;;) {
      await mesh.board.nextRing(index);
      mesh.poll((_from, bytes, start, end) => receive(bytes, start, end));
      mesh.flush();
    }
  })();
  // Waiting on the bell does not keep a thread alive.
  setInterval(() => {}, 60_000);
  return {
    send(record) {
      writer.begin(record.length).bytes(record);
      writer.commit();
    },
    flush: () => mesh.flush(),
  };
}

function overPort(port: Port, receive: Receive): Channel {
  port.on('message', (record: Uint8Array) => receive(record, 0, record.length));
  return { send: (record) => port.postMessage(record), flush() {} };
}

function open(setup: Setup, port: Port, receive: Receive): Channel {
  return setup.kind === 'Ring' ? overRing(setup, receive) : overPort(port, receive);
}

/** Checks each record's size and the count at both its ends, and answers each batch. */
function consume(setup: Setup): void {
  let count = 0;
  const channel = open(setup, parentPort!, (bytes, start, end) => {
    if (end - start !== RECORD_BYTES || bytes[start] !== count % 251 || bytes[end - 1] !== count % 241)
      throw new Error(`Record ${count} was lost, damaged or out of order`);
    if (++count % BATCH > 0) return;
    channel.send(new Uint8Array(1));
    channel.flush();
  });
}

async function produce(kind: string, seconds: number): Promise<void> {
  const board = Board.allocate(2).memory;
  const [ours, theirs] = allocatePairs(ringCapacityFor(2));
  const worker = new Worker(new URL(import.meta.url), { workerData: { kind, board, pair: theirs } });
  let answered = () => {};
  const channel = open({ kind, board, pair: ours }, worker, () => answered());
  const record = new Uint8Array(RECORD_BYTES);
  let count = 0;
  const sendBatch = (resolve: () => void) => {
    answered = resolve;
    for (const end = count + BATCH; count < end; count++) {
      record[0] = count % 251;
      record[RECORD_BYTES - 1] = count % 241;
      channel.send(record);
    }
    channel.flush();
  };
  const sendFor = async (durationMs: number) => {
    const start = { count, ms: performance.now(), cpu: process.cpuUsage() };
    do await new Promise<void>(sendBatch);
    while (performance.now() - start.ms < durationMs);
    const { user, system } = process.cpuUsage(start.cpu);
    const records = count - start.count;
    return {
      bestRate: (records * 1000) / (performance.now() - start.ms),
      cpuUsPerRecord: (user + system) / records,
    };
  };
  await sendFor(0);
  await sendFor(WARM_UP_MS);
  process.stdout.write(JSON.stringify(await sendFor(seconds * 1000)), () => process.exit());
}

if (isMainThread) await produce(process.argv[2]!, Number(process.argv[3]));
else consume(workerData as Setup);
