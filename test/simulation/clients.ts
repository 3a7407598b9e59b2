import { EventEmitter } from 'node:events';
import type { ConnectionActor } from '../../actors/connection/connection-actor.ts';
import { Outbox } from '../../actors/connection/outbox.ts';
import type { Notice } from '../../actors/connection/outlet.ts';
import { StreamProducer } from '../../actors/publishing/stream-producer.ts';
import type { Identity } from '../../core/access/identity.ts';
import { envelopeOf } from '../../core/envelope.ts';
import { RingcastError } from '../../core/errors.ts';
import { jsonBytes, type Message, NO_TTL, type Position } from '../../core/message.ts';
import type { Thread, World } from './world.ts';

const identityOf = (id: string) => ({ kind: 'user', id, name: id, expiresAtMs: Infinity }) as Identity;

/** A socket's buffer. What is in it when the connection is cut is lost. */
class Wire extends EventEmitter {
  readonly lines: string[] = [];
  writableNeedDrain = false;
  writableLength = 0;

  write(chunk: Buffer): boolean {
    this.lines.push(...String(chunk).split('\n').slice(0, -1));
    return !(this.writableNeedDrain ||= this.lines.length > 8);
  }

  read(count: number): any[] {
    const lines = this.lines.splice(0, count);
    if (this.lines.length === 0 && this.writableNeedDrain) {
      this.writableNeedDrain = false;
      this.emit('drain');
    }
    return lines.map((line) => JSON.parse(line));
  }
}

/** Connects to any shard, and again whenever its connection or that shard is gone. */
abstract class Client {
  readonly name: string;
  connection: ConnectionActor | undefined;
  protected readonly world: World;
  protected wire = new Wire();
  #thread: Thread | undefined;
  #failed = false;

  constructor(world: World, name: string) {
    this.world = world;
    this.name = name;
  }

  get isConnected(): boolean {
    return this.connection?.isClosed === false && !this.#thread!.dead;
  }

  protected abstract begin(connection: ConnectionActor, send: (frame: object) => void): Promise<void>;

  protected get shard() {
    return this.#thread!.shard;
  }

  cut(): void {
    if (this.isConnected) this.connection!.close();
  }

  protected keepConnected(): void {
    if (this.#thread && !this.#thread.dead && !this.#failed && !this.connection?.isClosed) return;
    const thread = (this.#thread = this.world.random.pick(this.world.threads));
    const outbox = new Outbox(thread.shard.connections, (this.wire = new Wire()) as never);
    const send = (frame: object) => outbox.write(Buffer.from(`${JSON.stringify(frame)}\n`));
    const message = (sent: Message) => send({ kind: 'message', ...envelopeOf(sent) });
    const outlet = {
      outbox,
      framing: undefined,
      message,
      notify: (notice: Notice) => send(notice),
      tick: () => Infinity,
      close() {},
    };
    this.connection = undefined;
    this.#failed = false;
    thread.shard.connections
      .open(identityOf(this.name), outlet)
      .then((connection) =>
        this.#thread === thread ? this.begin((this.connection = connection), send) : undefined,
      )
      .catch((error) => {
        if (!(error instanceof RingcastError)) throw error;
        if (this.#thread !== thread) return;
        this.cut();
        this.#failed = true;
      });
  }
}

/** Follows the protocol's rules for resuming, and records what it is told. */
export class Reader extends Client {
  readonly topics: string[];
  /** Messages and gaps, in the order received. */
  readonly seen: any[] = [];
  /** Where it began in each topic, and when. Nothing earlier is owed to it. */
  origin: { at: number; positions: Record<string, Position> } | undefined;
  readonly members = new Map<string, Set<string>>();
  readonly #positions = new Map<string, Position>();
  readonly #throttleMs: number | undefined;
  #watermark: number | undefined;

  constructor(world: World, name: string, topics: string[]) {
    super(world, name);
    this.topics = topics;
    this.#throttleMs = world.random.pick([undefined, 0, 30]);
  }

  act(count: number): void {
    this.keepConnected();
    for (const frame of this.wire.read(count)) this.#receive(frame);
    const { connection } = this;
    // As a pong would bring it: behind everything that has been written.
    if (this.isConnected && this.origin && this.world.random.chance(0.05)) {
      connection!.outlet.notify({ kind: 'pong', watermark: connection!.subscriptions.watermark } as never);
    }
  }

  protected begin(connection: ConnectionActor, send: (frame: object) => void): Promise<void> {
    const request = {
      topics: this.topics,
      resume: this.origin && new Map(this.#positions),
      resumeSince: this.#watermark,
      throttleMs: this.#throttleMs,
    };
    this.members.clear();
    return connection.subscriptions.subscribe(request, ({ history, positions, ...rest }) =>
      send({
        kind: 'subscribed',
        ...rest,
        at: this.world.now,
        history: history.map(envelopeOf),
        positions: Object.fromEntries(positions),
      }),
    );
  }

  #receive(frame: any): void {
    this.#watermark = frame.watermark ?? this.#watermark;
    if (frame.kind === 'subscribed') {
      for (const topic of frame.gaps) this.#receive({ kind: 'gap', topic });
      for (const message of frame.history) this.#receive({ kind: 'message', ...message });
      for (const [topic, position] of Object.entries<Position>(frame.positions))
        this.#positions.set(topic, position);
      this.origin ??= frame;
    } else if (frame.kind === 'gap') {
      this.seen.push({ ...frame, at: this.world.now });
    } else if (frame.kind === 'presence') {
      this.members.set(
        frame.snapshot.topic,
        new Set(frame.snapshot.members.map(({ client_id }: any) => client_id)),
      );
    } else if (frame.kind === 'message' && frame.offset) {
      this.seen.push(frame);
      this.#positions.set(frame.topic, { epoch: frame.epoch, offset: frame.offset, partial: frame.partial });
    } else if (frame.type === 'presence.join') {
      this.members.get(frame.topic)?.add(frame.data.client_id);
    } else if (frame.type === 'presence.leave') {
      this.members.get(frame.topic)?.delete(frame.data.client_id);
    }
  }
}

/** Publishes numbered messages, some in bundles and some acknowledged, and pipes streams. */
export class Writer extends Client {
  readonly acknowledged: any[] = [];
  readonly streams = new Map<string, string>();
  #sent = 0;
  #lives = 0;
  #busy = false;
  #pipe: { producer: StreamProducer; connection: ConnectionActor } | undefined;

  act(topics: string[]): void {
    this.keepConnected();
    this.wire.read(Infinity);
    if (!this.isConnected || this.#busy) return;
    const { random } = this.world;
    if (random.chance(0.4)) return this.#stream(random.pick(topics));
    const topic = random.pick(topics);
    for (let count = 1 + random.below(4); count > 0 && !this.#busy; count--) {
      const data = {
        by: `${this.name}/${this.#lives}`,
        n: this.#sent++,
        pad: 'x'.repeat(random.chance(0.05) ? 2000 : 0),
      };
      const request = {
        topic,
        type: 'note',
        data: jsonBytes(data),
        ttl: NO_TTL,
        transient: false,
        idempotencyKey: undefined,
      };
      const record = (stamp: object) =>
        stamp instanceof RingcastError || this.acknowledged.push({ topic, data, ...stamp });
      this.#await(this.connection!.publisher.publish(request, count === 1 ? record : undefined));
    }
  }

  protected async begin(): Promise<void> {
    this.#lives++;
    this.#busy = false;
  }

  /** A pipe that is left behind with its connection must be ended by the server. */
  #stream(topic: string): void {
    const connection = this.connection!;
    const producer = this.#pipe?.connection === connection ? this.#pipe.producer : undefined;
    if (producer === undefined) {
      const opening = StreamProducer.open(this.shard, { topic, identity: connection.identity });
      return this.#await(
        opening.then((producer) => void (this.#pipe = { producer, connection })).catch(() => {}),
      );
    }
    if (this.world.random.chance(0.08)) {
      this.#pipe = undefined;
      return producer.write({ type: 'message.complete' });
    }
    for (let count = 1 + this.world.random.below(4); count > 0; count--) {
      const content = ` ${this.#sent++}`;
      this.streams.set(producer.streamId, (this.streams.get(producer.streamId) ?? '') + content);
      producer.write({ type: 'token', content });
    }
    this.#await(producer.room());
  }

  #await(waiting: Promise<void> | undefined): void {
    const { connection } = this;
    if (waiting) this.#busy = true;
    void waiting?.then(() => this.connection === connection && (this.#busy = false));
  }
}
