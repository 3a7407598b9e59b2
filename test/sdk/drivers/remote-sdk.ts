/*
 * Drives an SDK in a child process, so that one scenario can test them all. Each line is JSON:
 *
 *   to the driver     {call, client, operation, args}
 *   from the driver   {call, result} or {call, error: {code, message}}
 *                     {name, event, value}: a callback of the client or subscription with that name
 */
import { spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { createInterface } from 'node:readline';
import { jsonLine } from './json-line.ts';

const WAIT_MS = 20_000;

/** What the callbacks of one client or subscription were given. */
export class Recording {
  name: string;
  state: any[] = [];
  asked: any[] = [];
  message: any[] = [];
  presence: any[] = [];
  stream: any[] = [];
  gap: any[] = [];
  end: any[] = [];
  #changes = new EventEmitter();

  constructor(name) {
    this.name = name;
  }

  get data() {
    return this.message.map(({ data }) => data);
  }

  record(event, value) {
    this[event].push(value);
    this.#changes.emit('change');
  }

  async until(holds: (recording: this) => unknown) {
    const signal = AbortSignal.timeout(WAIT_MS);
    while (!holds(this)) {
      await once(this.#changes, 'change', { signal }).catch(() => {
        throw new Error(`Gave up waiting for ${holds}: ${JSON.stringify(this).slice(-1500)}`);
      });
    }
  }
}

export function startDriver(program: string, args: string[]) {
  const child = spawn(program, args, { stdio: ['pipe', 'pipe', 'inherit'] });
  const calls = new Map();
  const recordings = new Map<string, Recording>();
  let lastId = 0;

  createInterface({ input: child.stdout }).on('line', (line) => {
    const { call, result, error, name, event, value } = JSON.parse(line);
    if (event) recordings.get(name)!.record(event, value);
    else if (error) calls.get(call).reject(Object.assign(new Error(error.message), error));
    else calls.get(call).resolve(result);
  });
  child.on('exit', () => calls.forEach(({ reject }) => reject(new Error('The driver exited'))));

  function perform(client, operation, args = {}): Promise<any> {
    return new Promise((resolve, reject) => {
      if (child.exitCode !== null) throw new Error('The driver exited');
      calls.set(++lastId, { resolve, reject });
      child.stdin.write(jsonLine({ call: lastId, client, operation, args }));
    });
  }

  function newRecording() {
    const recording = new Recording(`r${++lastId}`);
    recordings.set(recording.name, recording);
    return recording;
  }

  async function open(options) {
    const recording = newRecording();
    const call = (operation, args?) => perform(recording.name, operation, args);
    await call('open', { name: recording.name, ...options });
    const subscribe = async (topic, subscribeOptions = {}) => {
      const subscription = newRecording();
      const { name } = subscription;
      await call('subscribe', { name, topic, ...subscribeOptions });
      return Object.assign(subscription, {
        unsubscribe: () => call('unsubscribe', { name }),
        checkpoint: () => call('checkpoint', { name }),
      });
    };
    // A driver reads its calls in order, so the answer to any later one will do.
    const hasReadCalls = () => call('topic_segment', { id: 'a' });
    return Object.assign(recording, { call, subscribe, hasReadCalls });
  }

  return { open, stop: () => void child.kill() };
}
