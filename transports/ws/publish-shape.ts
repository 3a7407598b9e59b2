import type { Publisher, PublishRequest } from '../../actors/publishing/publisher.ts';
import { ownCopy } from '../../core/bytes/byte-writer.ts';
import { internText } from '../../core/bytes/intern.ts';
import type { Field } from '../../core/json/field-reader.ts';
import { JsonScanner, QUOTE } from '../../core/json/scanner.ts';

const scanner = new JsonScanner();
let viewed: Buffer | undefined;
let view: DataView = new DataView(new ArrayBuffer(0));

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
  readonly #before: DataView;
  readonly #between: DataView;
  readonly #after: DataView;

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
    const part = (from: number, to: number): DataView =>
      new DataView(ownCopy(topic.bytes.subarray(from, to)).buffer);
    this.#type = type;
    this.#ttl = ttl;
    this.#before = part(start, topic.start + 1);
    this.#between = part(topic.end - 1, data.start);
    this.#after = part(data.end, end);
  }

  /**
   * Publishes a frame of this shape, as `Publisher.publish` would. Returns false, having done nothing,
   * for any other frame, and for one with a fault in its JSON, which the full reading will name.
   */
  publish(
    publisher: Publisher,
    bytes: Buffer,
    start: number,
    end: number,
    maxDepth: number,
  ): Promise<void> | undefined | false {
    if (bytes !== viewed) view = new DataView((viewed = bytes).buffer, bytes.byteOffset, bytes.length);
    const topicStart = skip(this.#before, start, end);
    if (topicStart < 0) return false;
    let topicEnd = topicStart;
    while (topicEnd < end && bytes[topicEnd] !== QUOTE) topicEnd++;
    const dataStart = skip(this.#between, topicEnd, end);
    const dataEnd = dataStart < 0 ? -1 : valueEnd(bytes, dataStart, end, maxDepth);
    if (dataEnd < 0 || skip(this.#after, dataEnd, end) !== end) return false;

    const topic = internText(bytes, topicStart, topicEnd);
    const [type, ttl] = [this.#type, this.#ttl];
    if (publisher.publishAgain(topic, type, ttl, bytes, dataStart, dataEnd)) return undefined;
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

/** The index after `expected` if it stands at `at`, else -1. */
function skip(expected: DataView, at: number, end: number): number {
  const length = expected.byteLength;
  if (at + length > end) return -1;
  let index = 0;
  for (; index + 4 <= length; index += 4)
    if (expected.getInt32(index, true) !== view.getInt32(at + index, true)) return -1;
  for (; index < length; index++) if (expected.getUint8(index) !== view.getUint8(at + index)) return -1;
  return at + length;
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
