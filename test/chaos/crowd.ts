import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../support/random.ts';
import { type Clients, serviceToken } from '../support/server.ts';
import { SocketClient } from '../support/socket-client.ts';
import type { Gap, Sighting, Testimony } from './checker.ts';

const TOPICS = ['chaos.a', 'chaos.b', 'chaos.c', 'chaos.d'];
const PATTERN = 'chaos.*';
const ANSWER = Array.from({ length: 60 }, (_, index) => `${index} `);

/** Publishers, resuming readers and a stream's producer, each on whichever host will have it. */
export class Crowd {
  readonly testimony: Testimony = { acknowledged: [], retried: new Set(), readers: new Map() };
  /** Streams that read back as something other than their text or, if they failed, its beginning. */
  readonly wrongTexts: string[] = [];
  readonly counts = { refused: 0, resumes: 0, streamsCompleted: 0, streamsFailed: 0 };
  readonly #hosts: Clients[];
  readonly #random: Random;
  readonly #open = new Set<SocketClient>();
  readonly #writers: Promise<void>[] = [];
  readonly #readers: Promise<void>[] = [];
  #phase: 'writing' | 'reading' | 'over' = 'writing';

  constructor(hosts: Clients[], random: Random) {
    this.#hosts = hosts;
    this.#random = random;
  }

  async start(): Promise<void> {
    const names = ['named1', 'named2', 'named3', 'wild1', 'wild2', 'wild3'];
    await Promise.all(
      names.map(
        (name) => new Promise<void>((subscribed) => this.#readers.push(this.#read(name, subscribed))),
      ),
    );
    for (const n of [1, 2])
      this.#writers.push(this.#publishPatiently(`patient${n}`), this.#publishInBursts(`hasty${n}`));
    this.#writers.push(this.#produce());
  }

  /** Ends each topic with a message that every reader must reach, and gives them a while to. */
  async finish(): Promise<void> {
    this.#phase = 'reading';
    await Promise.all(this.#writers);
    for (const topic of TOPICS) await this.#publishUntilAcknowledged(topic, 'last:1');
    const hasAll = (events: (Sighting | Gap)[]) =>
      events.filter((event) => 'key' in event && event.key === 'last:1').length >= TOPICS.length;
    for (let waits = 0; waits < 400 && ![...this.testimony.readers.values()].every(hasAll); waits++)
      await sleep(50);
    await this.stop();
  }

  async stop(): Promise<void> {
    this.#phase = 'over';
    await Promise.all([...this.#open].map((client) => client.close()));
    await Promise.all([...this.#readers, ...this.#writers]);
  }

  /** Runs `visit` on a connection to some host. It is cut short if the connection closes. */
  async #visit(
    visit: (client: SocketClient, ask: (frame: object) => Promise<any>) => Promise<void>,
  ): Promise<void> {
    const client = await SocketClient.open(this.#random.pick(this.#hosts).wsUrl).catch(() => undefined);
    if (client === undefined) return sleep(20);
    const answers = new Map<string, (answer: any) => void>();
    let refs = 0;
    client.socket.on('message', () => answers.get(client.frames.all.at(-1).ref)?.(client.frames.all.at(-1)));
    const ask = (frame: object) => {
      client.send({ ...frame, ref: `c${++refs}` });
      return Promise.race([
        new Promise((resolve) => answers.set(`c${refs}`, resolve)),
        client.closed.then(() => ({ code: 'closed' })),
      ]);
    };
    this.#open.add(client);
    client.send({ type: 'auth', token: serviceToken });
    if (this.#phase !== 'over') await visit(client, ask);
    await client.close();
    this.#open.delete(client);
  }

  async #read(name: string, subscribed: () => void): Promise<void> {
    const events: (Sighting | Gap)[] = [];
    const resume: Record<string, { epoch: string; offset: number }> = {};
    let watermark: number | undefined;
    const note = ({ topic, data: key, epoch, offset, timestamp }: any) => {
      if (offset === undefined) return;
      events.push({ topic, key, epoch, offset, timestamp });
      resume[topic] = { epoch, offset };
    };
    const hear = (frame: any) => {
      watermark = frame.watermark ?? watermark;
      for (const gap of frame.type === 'gap' ? [frame.topic] : (frame.gaps ?? []))
        events.push({ gap, at: Date.now() });
      if (frame.type === 'message') note(frame);
      if (frame.type !== 'subscribed') return;
      frame.history.forEach(note);
      Object.assign(resume, frame.positions);
      this.counts.resumes++;
      subscribed();
    };
    this.testimony.readers.set(name, events);
    while (this.#phase !== 'over') {
      await this.#visit(async (client, ask) => {
        client.socket.on('message', () => hear(client.frames.all.at(-1)));
        const topics = name.startsWith('wild') ? [PATTERN] : TOPICS;
        let answer = await ask({ type: 'subscribe', topics, resume, resume_since: watermark });
        // One reader of each kind stays for as long as it can, to see faults live.
        for (
          let pings = name.endsWith('1') ? Infinity : this.#random.below(20);
          pings > 0 && !answer.code;
          pings--
        )
          answer = await sleep(100).then(() => ask({ type: 'ping' }));
      });
      await sleep(this.#random.below(200));
    }
  }

  async #publishPatiently(name: string): Promise<void> {
    for (let n = 1; this.#phase === 'writing'; n++)
      await this.#publishUntilAcknowledged(this.#random.pick(TOPICS), `${name}:${n}`);
  }

  async #publishUntilAcknowledged(topic: string, key: string): Promise<void> {
    const request = { body: { data: key }, headers: { 'idempotency-key': key } };
    while (this.#phase !== 'over') {
      const host = this.#random.pick(this.#hosts);
      const answer = await host.http('POST', `/v1/topics/${topic}/messages`, request).catch(() => undefined);
      await sleep(20);
      if (answer?.status === 200)
        return void this.testimony.acknowledged.push({ topic, key, ...answer.json });
      this.testimony.retried.add(key);
      this.counts.refused++;
    }
  }

  /** Each connection is a publisher of its own: what it left in flight may land after its successor's. */
  async #publishInBursts(name: string): Promise<void> {
    for (let visits = 1; this.#phase === 'writing'; visits++) {
      await this.#visit(async (client, ask) => {
        const answers: Promise<unknown>[] = [];
        for (
          let n = 1;
          n < 500 && this.#phase === 'writing' && client.socket.readyState === client.socket.OPEN;
          n++
        ) {
          const [topic, key] = [this.#random.pick(TOPICS), `${name}.${visits}:${n}`];
          const record = ({ code, epoch, offset, timestamp }: any) =>
            code
              ? this.counts.refused++
              : this.testimony.acknowledged.push({ topic, key, epoch, offset, timestamp });
          answers.push(ask({ type: 'publish', topic, data: key }).then(record));
          if (n % 10 === 0) await sleep(50);
        }
        await Promise.all(answers);
      });
    }
  }

  async #produce(): Promise<void> {
    for (let n = 1; this.#phase === 'writing'; n++) {
      const frame = (type: string, content?: string) => ({
        type: 'publish',
        topic: 'answers',
        message_type: type,
        data: { stream_id: `s${n}`, content },
      });
      await this.#visit(async (client, ask) => {
        if ((await ask(frame('stream.start'))).code) return;
        for (const content of ANSWER) await sleep(10).then(() => client.send(frame('token', content)));
        await ask(frame('message.complete'));
      });
      const { json } = await this.#random
        .pick(this.#hosts)
        .http('GET', `/v1/topics/answers/streams/s${n}`)
        .catch(() => ({ json: {} }));
      if (json.content === undefined) continue;
      const isCompleted = json.status === 'completed';
      this.counts[isCompleted ? 'streamsCompleted' : 'streamsFailed']++;
      if (isCompleted ? json.content !== ANSWER.join('') : !ANSWER.join('').startsWith(json.content))
        this.wrongTexts.push(JSON.stringify(json));
    }
  }
}
