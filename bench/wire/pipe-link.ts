import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { topicName } from '../load/shape.ts';
import type { AnswerWriter } from './dialect.ts';
import type { LinkListener } from './link.ts';
import { endingEvents, openingEvent, PADDINGS, tokenTemplate, writeAnswerId } from './openai.ts';
import { writeStamp } from './stamp.ts';
import { WebSocketLink } from './websocket.ts';

const FIRST_CREDIT_BYTES = 65_536;
/** A message is sent once it has this much, so that with one more record it is still within the limit. */
const FULL_MESSAGE_BYTES = 128 * 1024;
const RECORD_HEAD_BYTES = 8;
const REPLY_TIMEOUT_MS = 15_000;
const TEMPLATES = Array.from({ length: PADDINGS }, (_, length) => tokenTemplate(0, length));
const MAX_CHUNK_BYTES = TEMPLATES.at(-1)!.bytes.length;

interface Pipe {
  readonly ref: number;
  creditBytes: number;
  /** What has yet to be sent, for want of credit. */
  held: Buffer | undefined;
  isEnding: boolean;
  awaited: { type: string; settle(failure?: string): void } | undefined;
}

interface ServerFrame {
  type: string;
  ref: number;
  bytes: number;
  status?: string;
}

/** The backend's side of docs/pipe-link.md, with prebuilt chunks and nothing kept for a break. */
export class PipeLinkWriter implements AnswerWriter {
  readonly gathers = true;
  private readonly token: string;
  private readonly listener: LinkListener;
  private readonly byAnswer: Pipe[] = [];
  private readonly byRef = new Map<number, Pipe>();
  private readonly records = new ByteWriter(FULL_MESSAGE_BYTES * 2);
  private link!: WebSocketLink;
  private lastRef = 0;
  private chunks = 0;

  static async open(url: URL, token: string, listener: LinkListener): Promise<PipeLinkWriter> {
    const writer = new PipeLinkWriter(token, listener);
    const hear = (text: string) => writer.hear(text);
    writer.link = await WebSocketLink.open(new URL('v1/pipe', url), listener, { hear });
    return writer;
  }

  private constructor(token: string, listener: LinkListener) {
    this.token = token;
    this.listener = listener;
  }

  open(answer: number): Promise<void> {
    const ref = ++this.lastRef;
    const pipe = {
      ref,
      creditBytes: FIRST_CREDIT_BYTES,
      held: undefined,
      isEnding: false,
      awaited: undefined,
    };
    const attempt = `${Date.now().toString(36).padStart(9, '0')}-${ref}`;
    const id = `st_${crypto.randomUUID()}`;
    this.byRef.set(ref, (this.byAnswer[answer] = pipe));
    this.link.send(
      JSON.stringify({ type: 'open', ref, token: this.token, topic: topicName(answer), id, attempt }),
    );
    this.link.send(JSON.stringify({ type: 'source', ref, status: 200, content_type: 'text/event-stream' }));
    this.send(pipe, Buffer.from(openingEvent(answer)));
    return this.expect(pipe, 'opened');
  }

  write(answer: number, first: number, stride: number, count: number): void {
    const { records } = this;
    const pipe = this.byAnswer[answer]!;
    const start = this.beginRecord(count * MAX_CHUNK_BYTES);
    for (let index = 0; index < count; index++) {
      const { bytes, stampIndex } = TEMPLATES[this.chunks++ % PADDINGS]!;
      const chunkStart = records.end;
      records.bytes(bytes);
      writeAnswerId(records.buffer, chunkStart, answer);
      writeStamp(records.buffer, chunkStart + stampIndex, first + index * stride);
    }
    if (pipe.held === undefined && records.end - start <= pipe.creditBytes)
      return this.endRecord(pipe, start);
    pipe.held = Buffer.concat([pipe.held ?? Buffer.alloc(0), records.buffer.subarray(start, records.end)]);
    records.end = start - RECORD_HEAD_BYTES;
  }

  flush(): void {
    const { records } = this;
    if (records.length > 1) this.link.send(records.view());
    records.end = records.start;
  }

  end(answer: number): Promise<void> {
    const pipe = this.byAnswer[answer]!;
    pipe.isEnding = true;
    this.send(pipe, Buffer.from(endingEvents(answer)));
    return this.expect(pipe, 'ended');
  }

  close(): void {
    this.link.close();
  }

  /** Sends what is held and then these bytes, as far as the credit goes. */
  private send(pipe: Pipe, more: Buffer): void {
    const bytes = pipe.held ? Buffer.concat([pipe.held, more]) : more;
    const sizeBytes = Math.min(bytes.length, pipe.creditBytes);
    pipe.held = sizeBytes < bytes.length ? bytes.subarray(sizeBytes) : undefined;
    if (sizeBytes === 0) return;
    const start = this.beginRecord(sizeBytes);
    this.records.range(bytes, 0, sizeBytes);
    this.endRecord(pipe, start);
    this.flush();
    if (pipe.isEnding && !pipe.held) this.link.send(JSON.stringify({ type: 'end', ref: pipe.ref }));
  }

  /** Returns where the record's bytes begin. */
  private beginRecord(maxBytes: number): number {
    const { records } = this;
    records.reserve(1 + RECORD_HEAD_BYTES + maxBytes);
    if (records.length === 0) records.byte(0);
    return (records.end += RECORD_HEAD_BYTES);
  }

  private endRecord(pipe: Pipe, start: number): void {
    const { records } = this;
    records.words.setUint32(start - RECORD_HEAD_BYTES, pipe.ref);
    records.words.setUint32(start - RECORD_HEAD_BYTES / 2, records.end - start);
    pipe.creditBytes -= records.end - start;
    if (records.length >= FULL_MESSAGE_BYTES) this.flush();
  }

  private expect(pipe: Pipe, type: string): Promise<void> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => settle(`no "${type}" came for a stream`), REPLY_TIMEOUT_MS).unref();
      const settle = (failure?: string) => {
        clearTimeout(timer);
        pipe.awaited = undefined;
        if (failure) reject(new Error(failure));
        else resolve();
      };
      pipe.awaited = { type, settle };
    });
  }

  private hear(text: string): void {
    const { type, ref, bytes, status = 'completed' } = JSON.parse(text) as ServerFrame;
    const pipe = this.byRef.get(ref);
    if (type === 'ended') this.byRef.delete(ref);
    if (type === 'credit' && pipe) {
      pipe.creditBytes += bytes;
      if (pipe.held) this.send(pipe, Buffer.alloc(0));
    } else if (type === pipe?.awaited?.type && status === 'completed') {
      pipe.awaited.settle();
    } else if (type === 'ended' || type === 'refused' || type === 'error') {
      const failure = `the server sent ${text.slice(0, 300)}`;
      this.listener.broken(failure);
      pipe?.awaited?.settle(failure);
    }
  }
}
