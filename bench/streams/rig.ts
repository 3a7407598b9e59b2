import assert from 'node:assert/strict';
import { fork, type ChildProcess } from 'node:child_process';
import { on, once } from 'node:events';
import { request } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { SECRET, signToken } from '../servers/credentials.ts';
import { ENDING, type Answer } from './answer.ts';
import type { Reading } from './server-process.ts';

const authorization = `Bearer ${await signToken({ sub: 'bench', scope: 'pubsub:service' })}`;

export interface PipedAnswer {
  readonly topic: string;
  /** Resolves once the server has every token. */
  arrived(): Promise<void>;
  end(): Promise<void>;
}

/** A server in a process of its own, and the clients that the measurements need. */
export class StreamRig {
  readonly #child: ChildProcess;
  #port = 0;
  #topicCount = 0;

  private constructor(child: ChildProcess) {
    this.#child = child;
  }

  static async start(): Promise<StreamRig> {
    const rig = new StreamRig(
      fork(new URL('server-process.ts', import.meta.url), [SECRET], {
        execArgv: ['--expose-gc', '--no-flush-bytecode'],
      }),
    );
    await once(rig.#child, 'message', { signal: AbortSignal.timeout(30_000) });
    rig.#port = (await rig.read()).port;
    return rig;
  }

  async read(): Promise<Reading> {
    this.#child.send('read');
    return (await once(this.#child, 'message'))[0] as Reading;
  }

  /** Pipes an answer into a new topic, all but its ending. */
  pipe(answer: Answer): PipedAnswer {
    const topic = `bench.${this.#topicCount++}`;
    const url = `http://127.0.0.1:${this.#port}/v1/topics/${topic}/streams`;
    const upload = request(`${url}?id=s`, { method: 'POST', headers: { authorization }, agent: false });
    const answered = once(upload, 'response');
    upload.write(answer.events);
    return {
      topic,
      async arrived() {
        const state = async () =>
          (await (await fetch(`${url}/s`, { headers: { authorization } })).json()) as { content?: string };
        for (const signal = AbortSignal.timeout(60_000); (await state()).content !== answer.text;)
          await setTimeout(20, 0, { signal });
      },
      async end() {
        upload.end(ENDING);
        assert.deepEqual(await json((await answered)[0]), { stream_id: 's', status: 'completed' });
      },
    };
  }

  /** Subscribes over WebSocket, checks the text, and returns the size of the replay. */
  async join(topic: string, answer: Answer): Promise<{ messages: number; sizeBytes: number }> {
    const socket = new WebSocket(`ws://127.0.0.1:${this.#port}/ws`, { headers: { authorization } });
    socket.on('open', () => socket.send(JSON.stringify({ type: 'subscribe', topics: [topic], since: 0 })));
    for await (const [bytes] of on(socket, 'message', { close: ['close'] })) {
      const { history } = JSON.parse(bytes) as { history?: { type: string; data: { content: string } }[] };
      if (history === undefined) continue;
      socket.terminate();
      const text = history.map(({ type, data }) => (type === 'token' ? data.content : '')).join('');
      assert.ok(text === answer.text, 'the replay has the whole text');
      return { messages: history.length, sizeBytes: bytes.length };
    }
    throw new Error('The server closed the socket before it replayed the answer');
  }

  stop(): void {
    this.#child.disconnect();
  }
}
