// Names and values for the bad tenant, at the largest sizes allowed and in the shapes that cost most.
import type { Random } from '../../../test/support/random.ts';

export const KB = 1024;
const MAX_NAME = 255;
/** Where the bad tenant may write and its neighbours read. */
export const SHARED = [
  'org.acme.agents',
  'org.acme.notifications',
  'room.lobby',
  'space.s1',
  'executions.acme.a.mallory',
];
const TYPES =
  `message token reasoning stream.start stream.reset stream.error stream.cancelled message.complete
  tool.start tool.input tool.call tool.result chat ai_chat_chunk generation_complete smartSpace.message`.split(
    /\s+/,
  );
const FIELDS =
  `content code message details call_id name arguments result error usage metadata index type payload id
  timestamp data headers body channels runId jobId messageId reason agent_id agentEntityId input channel isTyping
  lastMessageId message_id messages topics filter session_id`.split(/\s+/);

export function list<Item>(count: number, make: (index: number) => Item): Item[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

function empties(sizeBytes: number): object[] {
  return list(Math.floor(sizeBytes / 3) - 1, () => ({}));
}

export class Inputs {
  readonly #random: Random;

  constructor(random: Random) {
    this.#random = random;
  }

  /** So many names that the tenant may read, of one kind. */
  names(count: number): string[] {
    const random = this.#random;
    const prefix = random.pick(['system', 'user.mallory', 'org.acme.open']);
    const [batch, padding] = [random.below(1e6), random.pick(['', '', '.a'.repeat(110)])];
    return list(count, (n) => `${prefix}.b${batch}n${n}${padding}`);
  }

  /** Often one of a few, so that history builds up in them. */
  topic(): string {
    const random = this.#random;
    return random.pick([
      `user.mallory.t${random.below(4)}`,
      `user.mallory.n${random.below(1e6)}`,
      random.pick(SHARED),
    ]);
  }

  wildcard(segments: number): string {
    const random = this.#random;
    const alphabet = random.pick([
      ['*', '**'],
      ['a', '*', '**'],
      ['a', 'b', '*'],
      ['user', 'mallory', '*', '**'],
    ]);
    const pattern = list(segments, () => random.pick(alphabet)).join('.');
    return pattern.length <= MAX_NAME ? pattern : pattern.slice(0, pattern.lastIndexOf('.', MAX_NAME));
  }

  /** A value of any type, such as one that cannot be made a string. */
  odd(): unknown {
    const nested = list(55, () => 0).reduce<unknown>((inner) => [inner], 1);
    const values = [null, 0, -1, 1e308, '', 'a', '\n\u2028\ud800', true, [], {}, nested, [{ toString: 1 }]];
    return this.#random.pick([...values, { toString: 1, valueOf: 1 }, JSON.parse('{"__proto__":{"a":1}}')]);
  }

  /** Fields that some dialect reads, each with an odd value. */
  fields(): Record<string, unknown> {
    const random = this.#random;
    return Object.fromEntries(FIELDS.filter(() => random.chance(0.4)).map((name) => [name, this.odd()]));
  }

  /** JSON of about this size that is slow to parse, or large once parsed. */
  bulk(sizeBytes: number): unknown {
    if (this.#random.chance(0.5)) return 'x'.repeat(sizeBytes - 2);
    return this.#random.chance(0.5) ? empties(sizeBytes) : this.dense(sizeBytes);
  }

  /** An object of up to this size: members that are each a little dense, or very many small ones. */
  dense(sizeBytes: number): object {
    const memberBytes = Math.min(sizeBytes - 20, 12 * KB);
    const members: [string, unknown][] = this.#random.chance(0.5)
      ? list(Math.floor(sizeBytes / (memberBytes + 10)), (n) => [`m${n}`, empties(memberBytes)])
      : list(Math.floor(sizeBytes / 9) - 1, (n) => [`k${n.toString(36)}`, 0]);
    return Object.fromEntries(members);
  }

  message(): { type: string; data: unknown; [option: string]: unknown } {
    const random = this.#random;
    const valid = { stream_id: `s${random.below(300)}`, content: 'x', call_id: 'c', name: 'send_message' };
    const data = random.chance(0.4)
      ? this.bulk(256 * KB)
      : { ...this.fields(), ...(random.chance(0.7) && valid) };
    const option = random.pick([
      {},
      {},
      { transient: true },
      { ttl: 0 },
      { idempotency_key: `k${random.next()}` },
    ]);
    return { type: random.pick(TYPES), data, ...option };
  }

  subscribeOptions(): object {
    const random = this.#random;
    const filter = { types: list(64, (n) => `${n}`.padEnd(256, 't')), data: { 'a.b': 'v'.repeat(KB) } };
    const resume = (): object =>
      Object.fromEntries(
        this.names(random.pick([20, 3000])).map((name) => [name, { epoch: 'AAAAAAAA', offset: 1 }]),
      );
    const choices = [
      {},
      {},
      { since: 0 },
      { filter },
      { since: 0, filter: { data: { 'm0.0.a': 1 } } },
      { throttle_ms: 60_000 },
      { resume_since: 1 },
      undefined,
    ];
    return random.pick<object | undefined>(choices) ?? { resume: resume() };
  }

  /** A model's answer: many tiny tokens, a few large ones, ones that cannot be merged, or lines that are none. */
  answer(): Buffer {
    const token = (content: string): string => `${JSON.stringify({ type: 'token', data: { content } })}\n`;
    const chunk = 'data: {"choices":[{"delta":{"content":"x"}}]}\n\n';
    const result = (value: unknown): string =>
      `${JSON.stringify({ type: 'tool.result', data: { call_id: 'c', result: value } })}\n`;
    const line = this.#random.pick([
      ...[token('x'), chunk, ':\n', 'x'].map((short) => () => short),
      () => token('x'.repeat(this.#random.pick([200, 1000]) * KB)),
      () => token('x') + token('x').replace('token', 'reasoning'),
      () => result(this.bulk(this.#random.pick([70, 1000]) * KB)),
      () => result('é"'.repeat(100 * KB)),
    ])();
    return Buffer.from(line.repeat(Math.ceil((this.#random.pick([64, 4096]) * KB) / line.length)));
  }
}
