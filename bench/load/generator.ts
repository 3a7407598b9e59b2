import { setImmediate, setTimeout } from 'node:timers/promises';
import type { Dialect } from '../wire/dialect.ts';
import type { Link, LinkListener } from '../wire/link.ts';
import { Histogram } from './histogram.ts';
import { Ledger } from './ledger.ts';
import { Publisher, type Sender } from './publisher.ts';
import { deliveriesPerMessage, topicName, topicsOf, type Shape } from './shape.ts';
import type { StepPlan, StepResult } from './step.ts';
import { SubscriberCheck } from './subscriber-check.ts';

const CONNECTING_AT_ONCE = 50;
const SILENCE_MEANS_LOSS_MS = 3000;
// Collecting a heap that holds a million messages can silence a server for seconds.
const FILL_PATIENCE_MS = 15_000;
const MAX_BACKLOG_MS = 3000;
const FILL_BATCH = 5000;

function ownCpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** Open-loop load on one server: messages leave on a fixed schedule, whatever the server does. */
export class Generator {
  protected readonly ledger: Ledger;
  protected readonly publisherListener: LinkListener = {
    read() {},
    stamp() {},
    broken: (reason) => (this.ledger.broken ??= reason),
  };
  protected shape: Shape;
  protected sender: Sender | undefined;
  private readonly sendLag = new Histogram();
  private readonly readLag = new Histogram();
  private readonly links: Link[] = [];
  private readonly serverCpuMs: () => number;
  private plannedMessages = 0;
  private nextSendMs = Infinity;

  constructor(shape: Shape, serverCpuMs: () => number, limitMs?: number) {
    this.ledger = new Ledger(limitMs);
    this.shape = shape;
    this.serverCpuMs = serverCpuMs;
  }

  /** A pass over a thousand sockets takes many milliseconds, so sending also happens between reads. */
  protected readonly onRead = (nowMs: number): void => {
    if (nowMs >= this.nextSendMs) this.sendDue(nowMs);
  };

  async open(dialect: Dialect): Promise<void> {
    await this.subscribe(dialect);
    await this.openPublishers(dialect);
  }

  async subscribe(dialect: Dialect): Promise<void> {
    const { ledger, shape } = this;
    await this.openLinks(shape.subscribers, (index) => {
      const check = new SubscriberCheck(ledger, shape, index, this.onRead);
      return dialect.subscribe(topicsOf(shape, index).map(topicName), index, check);
    });
  }

  async openPublishers(dialect: Dialect): Promise<void> {
    const { shape } = this;
    const links = await this.openLinks(dialect.publisherPerTopic ? shape.topics : 1, (topic) =>
      dialect.openPublisher(topicName(topic), this.publisherListener),
    );
    const templates = Array.from({ length: shape.topics }, (_, topic) => dialect.template(topicName(topic)));
    this.sender = new Publisher(links, templates);
  }

  async step(plan: StepPlan): Promise<StepResult> {
    const { ledger } = this;
    const messageRate = plan.rate / deliveriesPerMessage(this.shape);
    this.plannedMessages = Math.max(1, Math.round(messageRate * plan.seconds));
    this.sendLag.clear();
    this.readLag.clear();
    const before = { serverMs: this.serverCpuMs(), ownMs: ownCpuMs() };
    ledger.begin(1000 / messageRate);
    await this.keepSchedule(plan);
    const generatorLoad = (ownCpuMs() - before.ownMs) / (performance.now() - ledger.startMs);
    await this.drain(SILENCE_MEANS_LOSS_MS);
    const serverMs = this.serverCpuMs() - before.serverMs;
    const { delivered, repeated, reordered, misrouted, broken } = ledger;
    return {
      rate: plan.rate,
      limitMs: ledger.limitMs,
      ...{ delivered, lost: this.outstanding(), repeated, reordered, misrouted, broken },
      stoppedEarly: this.sentMessages() < this.plannedMessages,
      cpuUsPerDelivery: (serverMs * 1000) / delivered,
      serverLoad: serverMs / (performance.now() - ledger.startMs),
      generatorLoad,
      ...ledger.latency.distribution(),
      bytesPerDelivery: ledger.receivedBytes / delivered,
      sendLagMs: this.sendLag.percentileMs(99),
      readLagMs: this.readLag.percentileMs(99),
    };
  }

  /** Publishes as fast as the server delivers, untimed, to fill its history. */
  async fill(messages: number): Promise<void> {
    for (let left = messages; left > 0; left -= FILL_BATCH) {
      this.ledger.begin(1);
      this.ledger.nextNumber += Math.min(left, FILL_BATCH);
      this.sender!.finish(this.ledger.nextNumber);
      await this.drain(FILL_PATIENCE_MS);
      if (this.outstanding() > 0)
        throw new Error(
          this.ledger.broken ?? `${this.outstanding()} deliveries were lost while filling history`,
        );
    }
  }

  close(): void {
    for (const link of this.links) link.close();
  }

  /** Runs a task for each index in a range, a few at a time. */
  protected async inLanes(start: number, end: number, task: (index: number) => Promise<void>): Promise<void> {
    let next = start;
    const lanes = Array.from({ length: CONNECTING_AT_ONCE }, async () => {
      while (next < end && !this.ledger.broken) await task(next++);
    });
    const failure = (await Promise.allSettled(lanes)).find((lane) => lane.status === 'rejected');
    if (failure) throw failure.reason;
    if (this.ledger.broken) throw new Error(this.ledger.broken);
  }

  private async openLinks(count: number, open: (index: number) => Promise<Link>): Promise<Link[]> {
    const links: Link[] = [];
    await this.inLanes(0, count, async (index) => void this.links.push((links[index] = await open(index))));
    return links;
  }

  private async keepSchedule(plan: StepPlan): Promise<void> {
    let turnMs = performance.now();
    this.sendDue(turnMs);
    while (this.sentMessages() < this.plannedMessages && !this.shouldStop(plan, turnMs)) {
      const isBehind = this.sender!.sent < this.ledger.nextNumber;
      await (plan.spin || isBehind ? setImmediate() : setTimeout(1));
      const nowMs = performance.now();
      this.readLag.record(nowMs - turnMs);
      turnMs = nowMs;
      if (plan.spin || isBehind || nowMs >= this.nextSendMs - 0.5) this.sendDue(nowMs);
    }
    this.nextSendMs = Infinity;
    this.sender!.finish(this.ledger.nextNumber);
  }

  private shouldStop(plan: StepPlan, nowMs: number): boolean {
    const { ledger } = this;
    const fanOut = deliveriesPerMessage(this.shape);
    const overdue = (ageMs: number) => ledger.dueCount(nowMs - ageMs) * fanOut - ledger.delivered;
    if (ledger.broken || overdue(MAX_BACKLOG_MS) > 0) return true;
    const late = ledger.late + Math.max(0, overdue(ledger.limitMs));
    return plan.stopWhenFailed === true && late > this.plannedMessages * fanOut * 0.01;
  }

  private sendDue(nowMs: number): void {
    const { ledger } = this;
    const sender = this.sender!;
    const dueNumber = ledger.firstNumber + Math.min(this.plannedMessages, ledger.dueCount(nowMs));
    ledger.nextNumber = Math.max(ledger.nextNumber, dueNumber);
    if (sender.sent === ledger.nextNumber) return;
    const dueMs = ledger.dueMs(sender.takeTurn(ledger.nextNumber));
    const doneMs = performance.now();
    this.sendLag.record(doneMs - dueMs);
    // In the middle of a pass over the readers, writing may take at most half the time.
    this.nextSendMs = Math.max(nowMs + 1, doneMs + (doneMs - nowMs));
  }

  private async drain(patienceMs: number): Promise<void> {
    let progress = { delivered: -1, atMs: 0 };
    while (this.outstanding() > 0 && !this.ledger.broken) {
      const nowMs = performance.now();
      if (this.ledger.delivered > progress.delivered)
        progress = { delivered: this.ledger.delivered, atMs: nowMs };
      else if (nowMs - progress.atMs > patienceMs) return;
      await setTimeout(1);
    }
  }

  private sentMessages(): number {
    return this.ledger.nextNumber - this.ledger.firstNumber;
  }

  private outstanding(): number {
    return this.sentMessages() * deliveriesPerMessage(this.shape) - this.ledger.delivered;
  }
}
