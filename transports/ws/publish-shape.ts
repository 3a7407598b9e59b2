import type { Publisher, PublishRequest } from '../../actors/publishing/publisher.ts';
import type { Shard } from '../../actors/shard.ts';
import { internText, nextHash } from '../../core/bytes/intern.ts';
import { Literal } from '../../core/bytes/literal.ts';
import { viewOf } from '../../core/bytes/words.ts';
import type { Field } from '../../core/json/field-reader.ts';
import { JsonScanner, QUOTE } from '../../core/json/scanner.ts';

const scanner = new JsonScanner();

/**
 * A publish frame that has been validated, with its topic and data cut out.
 *
 * A backend's frames come from one serializer, and differ in those two alone. So the next frame needs
 * no parsing: if the rest of it is byte for byte the same, it says the same.
 */
export class PublishShape {
  readonly #type: string;
  readonly #ttl: number;
  /** Up to the topic's first character, from its closing quote to the data, and after the data. */
  readonly #before: Literal;
  readonly #between: Literal;
  readonly #after: Literal;

  /** Absent for a frame whose data comes before its topic. */
  static of(
    request: PublishRequest,
    topic: Field,
    data: Field,
    start: number,
    end: number,
  ): PublishShape | undefined {
    return topic.start < data.start ? new PublishShape(request, topic, data, start, end) : undefined;
  }

  private constructor({ type, ttl }: PublishRequest, topic: Field, data: Field, start: number, end: number) {
    this.#type = type;
    this.#ttl = ttl;
    this.#before = new Literal(topic.bytes, start, topic.start + 1);
    this.#between = new Literal(topic.bytes, topic.end - 1, data.start);
    this.#after = new Literal(topic.bytes, data.end, end);
  }

  /**
   * Publishes a frame of this shape, as `Publisher.publish` would. Returns false, having done nothing,
   * for any other frame, and for one with a fault in its JSON, which the full reading will name.
   */
  publish(
    shard: Pick<Shard, 'mailbox' | 'limits'>,
    publisher: Publisher,
    bytes: Buffer,
    start: number,
    end: number,
  ): Promise<void> | undefined | false {
    const view = viewOf(bytes);
    const topicStart = this.#before.skip(view, start, end);
    if (topicStart < 0) return false;
    let topicEnd = topicStart;
    let hash = 0;
    for (; topicEnd < end && bytes[topicEnd] !== QUOTE; topicEnd++) hash = nextHash(hash, bytes[topicEnd]!);
    const bundle = shard.mailbox.bundles.findByBytes(hash, bytes, topicStart, topicEnd);
    const dataStart = this.#between.skip(view, topicEnd, end);
    const dataEnd = dataStart < 0 ? -1 : valueEnd(bytes, dataStart, end, shard.limits.maxJsonDepth);
    if (this.#after.skip(view, dataEnd, end) !== end) return false;

    const type = this.#type;
    const ttl = this.#ttl;
    if (bundle && publisher.publishAgain(bundle, type, ttl, bytes, dataStart, dataEnd)) return undefined;
    const topic = internText(bytes, topicStart, topicEnd);
    if (topic.includes('\\')) return false;
    return publisher.publish({
      topic,
      type,
      data: bytes.subarray(dataStart, dataEnd),
      ttl,
      transient: false,
      idempotencyKey: undefined,
    });
  }
}

/** The index after the JSON value at `start` if it is valid and on one line, else -1. */
function valueEnd(bytes: Buffer, start: number, end: number, maxDepth: number): number {
  scanner.begin(bytes, start, end, maxDepth);
  scanner.sawLineBreak = false;
  try {
    const index = scanner.value(start, 0);
    return scanner.sawLineBreak ? -1 : index;
  } catch {
    return -1;
  }
}
