import { ByteReader } from '../core/bytes/byte-reader.ts';
import { ByteWriter } from '../core/bytes/byte-writer.ts';

/** What a row's body holds. docs/storage.md has each layout. */
export const KIND = { head: 1, messages: 2, stream: 3, fact: 4 } as const;

export interface Row {
  /** Rises with each row that a topic's shard adds. */
  readonly id: number;
  readonly kind: number;
  readonly topic: string;
  readonly body: Uint8Array;
}

export type LoadedRow = Row & { readonly body: Buffer };

const SLAB_BYTES = 64 * 1024;

/** Rows end to end in one buffer, which is how they pass between threads: one transfer, and no copy. */
export class RowWriter {
  readonly #out: ByteWriter;
  #bodyStart = 0;

  constructor(expectedBytes = 0) {
    this.#out = new ByteWriter(Math.max(SLAB_BYTES, expectedBytes));
  }

  get sizeBytes(): number {
    return this.#out.length;
  }

  /** The body is what is written to the result until `end`. */
  begin(id: number, kind: number, topic: string): ByteWriter {
    const out = this.#out;
    out.reserve(16 + topic.length * 3);
    out.varint(id);
    out.byte(kind);
    out.text(topic);
    this.#bodyStart = out.end += 4;
    return out;
  }

  end(): void {
    const out = this.#out;
    out.buffer.writeUInt32LE(out.end - this.#bodyStart, this.#bodyStart - 4);
  }

  add({ id, kind, topic, body }: Row): void {
    const out = this.begin(id, kind, topic);
    out.reserve(body.length);
    out.bytes(body);
    this.end();
  }

  /** Shares its memory with nothing, so it may be transferred. */
  finish(): Uint8Array<ArrayBuffer> {
    return this.sizeBytes === 0 ? new Uint8Array(0) : (this.#out.view() as Uint8Array<ArrayBuffer>);
  }
}

export function* readRows(bytes: Uint8Array): Generator<LoadedRow> {
  const input = readerOf(bytes);
  while (input.index < bytes.length) yield readRow(input);
}

export function readerOf(bytes: Uint8Array): ByteReader {
  return new ByteReader(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
}

export function readRow(input: ByteReader): LoadedRow {
  const { id, kind, topic, bodyStart } = passRow(input);
  return { id, kind, topic, body: input.buffer.subarray(bodyStart, input.index) };
}

/** Moves past a row without making a view of its body. */
export function passRow(input: ByteReader): Omit<Row, 'body'> & { bodyStart: number } {
  const row = { id: input.varint(), kind: input.byte(), topic: input.text(), bodyStart: input.index + 4 };
  input.index = row.bodyStart + input.buffer.readUInt32LE(input.index);
  return row;
}
