import type { RunningServer } from '../servers/subject.ts';
import { MessageWriter } from '../wire/message-writer.ts';
import type { AnswerWriter, Dialect } from '../wire/dialect.ts';
import type { Link } from '../wire/link.ts';
import { Gatherer, TOKENS_PER_SECOND } from './gatherer.ts';
import { Generator } from './generator.ts';
import { topicName } from './shape.ts';
import { faultsOf, type StepPlan, type StepResult } from './step.ts';
import { SubscriberCheck } from './subscriber-check.ts';

export const ANSWER_LIMIT_MS = 100;
const SETTLING_SECONDS = 0.5;

/** Models' answers at their real pace, with a reader each. The rate of a step decides how many there are. */
export class AnswerGenerator extends Generator {
  private readonly server: RunningServer;
  private readonly readers: { link: Link; check: SubscriberCheck }[] = [];
  private writer: AnswerWriter | undefined;

  constructor(server: RunningServer) {
    super({ topics: 0, subscribers: 0 }, () => server.usage().cpuMs, ANSWER_LIMIT_MS);
    this.server = server;
  }

  override async open(dialect: Dialect): Promise<void> {
    const listener = this.publisherListener;
    this.writer = (await dialect.openAnswers?.(listener)) ?? new MessageWriter(dialect, listener);
  }

  override async step(plan: StepPlan): Promise<StepResult> {
    const answers = Math.max(1, Math.round(plan.rate / TOKENS_PER_SECOND));
    const rate = answers * TOKENS_PER_SECOND;
    if (answers !== this.shape.topics) {
      await this.resize(answers);
      // What the server puts off after a crowd has come or gone is no part of carrying answers.
      const settling = await this.carry({ rate, seconds: Math.min(SETTLING_SECONDS, plan.seconds) });
      if (faultsOf(settling).length > 0) return settling;
    }
    return this.carry({ ...plan, rate });
  }

  override close(): void {
    for (const { link } of this.readers.filter(Boolean)) link.close();
    this.writer?.close();
  }

  private async carry(plan: StepPlan): Promise<StepResult> {
    const { ledger, shape, server } = this;
    const answers = shape.topics;
    const firstNumber = (ledger.nextNumber = Math.ceil(ledger.nextNumber / answers) * answers);
    this.readers.forEach(({ check }, answer) => check.restart(shape, firstNumber + answer));
    this.sender = new Gatherer(this.writer!, answers, firstNumber);
    const redisMs = (): number => server.usage().redisCpuMs ?? NaN;
    const beforeMs = redisMs();
    const step = await super.step(plan);
    return { ...step, answers, redisUsPerDelivery: ((redisMs() - beforeMs) * 1000) / step.delivered };
  }

  private async resize(answers: number): Promise<void> {
    const { ledger, readers, writer } = this;
    const before = this.shape.topics;
    const shape = (this.shape = { topics: answers, subscribers: answers });
    // Readers go first, since an ending may repeat the whole text.
    for (const { link } of readers.splice(answers)) link.close();
    await this.inLanes(answers, before, (answer) => writer!.end(answer));
    await this.inLanes(before, answers, async (answer) => {
      const check = new SubscriberCheck(ledger, shape, answer, this.onRead);
      readers[answer] = {
        check,
        link: await this.server.dialect.subscribe([topicName(answer)], answer, check),
      };
      await writer!.open(answer);
    });
  }
}
