import { checkedJson } from '../../core/json/field-reader.ts';
import { jsonBytes } from '../../core/message.ts';
import type { StreamEvent } from '../../core/streams/events.ts';
import { sumUsage, type Usage } from '../../core/streams/usage.ts';
import type { DeltaWriter } from './delta-writer.ts';

/** Writes the `data` of one attempt's messages. It must see every event, in order: the ending sums them up. */
export class EventWriter {
  readonly #streamId: string;
  readonly #maxJsonDepth: number;
  /** The start of every message's data. */
  readonly #opening: string;
  readonly #deltas: DeltaWriter;
  #textBytesBeforeStep = 0;
  #earlierUsage: Usage | undefined;

  constructor(streamId: string, deltas: DeltaWriter, maxJsonDepth: number) {
    this.#streamId = streamId;
    this.#maxJsonDepth = maxJsonDepth;
    this.#opening = `{"stream_id":"${streamId}"`;
    this.#deltas = deltas;
  }

  /** `metadata` is valid JSON on one line. */
  start(metadata: Buffer | undefined, regenerate = false): Buffer {
    const fields = `${metadata ? `,"metadata":${metadata}` : ''}${regenerate ? ',"regenerate":true' : ''}`;
    return Buffer.from(`${this.#opening}${fields}}`);
  }

  /** Throws if the event is nested too deep. */
  dataOf(event: StreamEvent): Buffer {
    switch (event.type) {
      case 'token':
      case 'reasoning':
        return this.#deltas.one(event.type, event.content, event.part_id);
      case 'tool.call': {
        const { type, argumentsJson, ...fields } = event;
        return this.#checked(fields, `"arguments":${argumentsJson}`);
      }
      case 'tool.result': {
        const { call_id, origin } = event;
        return 'resultJson' in event
          ? this.#checked({ call_id, origin }, `"result":${event.resultJson}`)
          : this.#checked({ call_id, error: event.error ?? null, origin });
      }
      case 'step.start':
        this.#textBytesBeforeStep = this.#deltas.textBytes;
        if (event.continues) this.#earlierUsage = event.usage;
        break;
      case 'step.reset':
        this.#deltas.cutText(this.#textBytesBeforeStep);
        break;
      case 'stream.reset':
        this.#deltas.reset();
        this.#textBytesBeforeStep = 0;
        this.#earlierUsage = undefined;
        break;
      case 'message.complete': {
        const { type, content, ...rest } = event;
        const text = content === undefined ? `"${this.#deltas.text}"` : JSON.stringify(content);
        const others = JSON.stringify({ ...rest, usage: sumUsage(this.#earlierUsage, rest.usage) }).slice(1);
        return Buffer.from(`${this.#opening},"content":${text}${others === '}' ? '' : ','}${others}`);
      }
    }
    const { type, ...fields } = event;
    return this.#checked(fields);
  }

  /** `member` is JSON text, to stand after the fields. */
  #checked(fields: object, member?: string): Buffer {
    const data = { stream_id: this.#streamId, ...fields };
    const bytes =
      member === undefined ? jsonBytes(data) : Buffer.from(`${JSON.stringify(data).slice(0, -1)},${member}}`);
    return checkedJson(bytes, this.#maxJsonDepth);
  }
}
