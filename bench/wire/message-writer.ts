import { ByteWriter } from '../../core/bytes/byte-writer.ts';
import { topicName } from '../load/shape.ts';
import type { AnswerWriter, Dialect } from './dialect.ts';
import type { Link, LinkListener } from './link.ts';
import { BLANK_STAMP, writeStamp, type Template } from './stamp.ts';

interface Outgoing {
  readonly link: Link;
  readonly out: ByteWriter;
}

/** For a server that knows nothing of models: what gathered is one message, with the tokens already parsed. */
export class MessageWriter implements AnswerWriter {
  readonly gathers = true;
  private readonly dialect: Dialect;
  private readonly listener: LinkListener;
  private readonly connections: Promise<Outgoing>[] = [];
  /** A template for each count of tokens. */
  private readonly answers: { outgoing: Outgoing; templates: Template[] }[] = [];
  private readonly unflushed: Outgoing[] = [];

  constructor(dialect: Dialect, listener: LinkListener) {
    this.dialect = dialect;
    this.listener = listener;
  }

  async open(answer: number): Promise<void> {
    const { publisherPerTopic, publishers = 1 } = this.dialect;
    const outgoing = await (this.connections[publisherPerTopic ? answer : answer % publishers] ??=
      this.dialect
        .openPublisher(topicName(answer), this.listener)
        .then((link) => ({ link, out: new ByteWriter(publisherPerTopic ? 1024 : 64 * 1024) })));
    this.answers[answer] ??= { outgoing, templates: [] };
  }

  write(answer: number, first: number, stride: number, count: number): void {
    const { outgoing, templates } = this.answers[answer]!;
    const { bytes, stampIndex } = (templates[count] ??= this.dialect.template(
      topicName(answer),
      JSON.stringify({ text: BLANK_STAMP.repeat(count) }),
    ));
    const { out } = outgoing;
    if (out.length === 0) this.unflushed.push(outgoing);
    out.reserve(bytes.length);
    const start = out.end + stampIndex;
    out.bytes(bytes);
    for (let index = 0; index < count; index++)
      writeStamp(out.buffer, start + index * BLANK_STAMP.length, first + index * stride);
  }

  flush(): void {
    for (const { link, out } of this.unflushed.splice(0)) link.write(out.take());
  }

  async end(): Promise<void> {}

  close(): void {
    for (const { outgoing } of this.answers.filter(Boolean)) outgoing.link.close();
  }
}
