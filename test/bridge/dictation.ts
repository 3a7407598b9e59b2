import assert from 'node:assert/strict';
import { eventually } from '../support/inbox.ts';
import type { TestRedis } from '../support/redis-server.ts';
import type { SocketClient } from '../support/socket-client.ts';
import { gapsOf, type Hosts, range, textOf, write } from './hosts.ts';

/** One stream, written word by word, with the receipt of each. */
export class Dictation {
  readonly producer: SocketClient;
  readonly receipts: any[] = [];
  text = '';
  readonly #topic: string;
  readonly #isClaimed: () => Promise<boolean>;

  constructor(producer: SocketClient, topic: string, redis: TestRedis, hosts: Hosts) {
    this.producer = producer;
    this.#topic = topic;
    const generation = "return redis.call('getrange', KEYS[1], 40, 47) == struct.pack('<d', 0)";
    this.#isClaimed = async () => (await redis.call('eval', generation, 1, hosts.key(`t:${topic}`))) === 1;
  }

  /** Each after the receipt of the one before. */
  async say(count: number, word = 'wörd'): Promise<void> {
    for (let left = count; left > 0; left--) await this.burst(1, word);
  }

  async burst(count: number, word = 'wörd'): Promise<void> {
    const words = range(count, this.receipts.length).map((n) => `${word} ${n} `);
    this.text += words.join('');
    const receipts = await Promise.all(
      words.map((content) => write(this.producer, this.#topic, 'token', { content })),
    );
    assert.deepEqual(
      receipts.filter(({ type }) => type === 'error'),
      [],
    );
    this.receipts.push(...receipts);
  }

  /** Goes on until a word has been written under a claim. */
  async untilClaimed(): Promise<void> {
    await eventually(() => this.say(3).then(this.#isClaimed));
    await this.say(1);
  }

  async untilUnclaimed(): Promise<void> {
    await eventually(async () => !(await this.#isClaimed()));
  }

  /** Each has the whole text, as the messages that the receipts name, and no gap. */
  async heardBy(readers: SocketClient[]): Promise<void> {
    const placeOf = ({ id, offset, timestamp }: any) => [id, offset, timestamp];
    for (const client of readers) {
      await client.frames.until(() => textOf(client.messages).length >= this.text.length, 'the whole text');
      const tokens = client.messages.filter(({ message_type }) => message_type === 'token');
      assert.deepEqual([textOf(tokens), gapsOf(client)], [this.text, []]);
      assert.deepEqual(tokens.map(placeOf), this.receipts.map(placeOf));
    }
  }
}
