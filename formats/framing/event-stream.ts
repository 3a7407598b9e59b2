import { createRequire } from 'node:module';
import type * as Smithy from '@smithy/eventstream-codec';
import { BodyError, eventTooLarge, MAX_EVENT_CHARS } from '../limits.ts';
import { unread } from '../unread.ts';
import { notJson, type FrameSink } from './framer.ts';

/** A frame's length, its headers' length, and their checksum. */
const PRELUDE_BYTES = 12;
export const TELLING_BYTES = 6;

let codec: Smithy.EventStreamCodec | undefined;

/** Whether a body opens with a frame's two lengths. UTF-16 would have a NUL there. */
export function isEventStream(head: Uint8Array): boolean {
  return head[0] === 0 && head[4] === 0 && head[5] === 0 && head.subarray(1, 4).some(Boolean);
}

/** AWS's binary event stream. Each frame is handed on as an object with one field, as the AWS SDKs do. */
export class EventStreamFramer {
  readonly #sink: FrameSink;
  #held: Uint8Array[] = [];
  #heldBytes = 0;
  #wantedBytes = PRELUDE_BYTES;

  constructor(sink: FrameSink) {
    this.#sink = sink;
  }

  feed(bytes: Uint8Array): void {
    this.#heldBytes += bytes.length;
    // A copy, since the caller may use its buffer again.
    if (this.#heldBytes < this.#wantedBytes) return void this.#held.push(Buffer.from(bytes));
    let rest = Buffer.concat([...this.#held, bytes]);
    for (; rest.length >= (this.#wantedBytes = lengthOf(rest)); rest = rest.subarray(this.#wantedBytes))
      this.#read(rest.subarray(0, this.#wantedBytes));
    this.#held = [rest];
    this.#heldBytes = rest.length;
  }

  end(): void {
    if (this.#heldBytes > 0) throw new BodyError('stream_truncated', 'The body stopped inside a frame');
  }

  #read(frame: Buffer): void {
    const { headers, body } = decode(frame);
    const header = (name: string) => headers[`:${name}`]?.value.toString();
    if (header('message-type') === 'error')
      return this.#sink.onObject(
        { type: 'error', error: { code: header('error-code'), message: header('error-message') } },
        '',
      );
    const json = Buffer.from(body).toString();
    const payload = this.#sink.parse(json);
    if (payload === undefined) throw notJson(json);
    const name = header('event-type') ?? header('exception-type') ?? '';
    this.#sink.onObject({ [name]: payload }, `{${JSON.stringify(name)}:${json}}`);
  }
}

function lengthOf(bytes: Buffer): number {
  if (bytes.length < PRELUDE_BYTES) return PRELUDE_BYTES;
  const length = bytes.readUInt32BE(0);
  if (length > MAX_EVENT_CHARS) throw eventTooLarge();
  return Math.max(length, PRELUDE_BYTES);
}

function decode(frame: Buffer): ReturnType<Smithy.EventStreamCodec['decode']> {
  // Loading it takes 3 MB in each thread, which a server that never sees Bedrock is spared.
  codec ??= new (
    createRequire(import.meta.url)('@smithy/eventstream-codec') as typeof Smithy
  ).EventStreamCodec(
    (bytes) => Buffer.from(bytes).toString(),
    (text) => Buffer.from(text),
  );
  try {
    return codec.decode(frame);
  } catch (error) {
    throw unread(`The body is binary, and not a sound AWS event stream: ${(error as Error).message}`);
  }
}
