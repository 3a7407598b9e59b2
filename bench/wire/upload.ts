import { topicName } from '../load/shape.ts';
import type { AnswerWriter, Dialect } from './dialect.ts';
import { Link, type LinkListener } from './link.ts';
import { openingEvent, PADDINGS, tokenEvent } from './openai.ts';
import { BLANK_STAMP, writeStamp, type Template } from './stamp.ts';

/** A ready HTTP chunk for a text that contains the blank stamp. */
export function chunkTemplate(text: string): Template {
  const bytes = Buffer.from(`${Buffer.byteLength(text).toString(16)}\r\n${text}\r\n`);
  return { bytes, stampIndex: bytes.indexOf(BLANK_STAMP) };
}

/** A POST whose body never ends. Any answer means that the server gave up on it. */
class UploadLink extends Link {
  constructor(url: URL, headers: Record<string, string>, listener: LinkListener) {
    super(url, 'POST', { 'Transfer-Encoding': 'chunked', ...headers }, listener);
  }

  protected accept(): boolean {
    return false;
  }

  protected decode(): void {
    this.fail('the server answered an upload that had not ended');
  }
}

/** One streaming POST for each answer, which gets each of the provider's chunks as it comes. */
class UploadWriter implements AnswerWriter {
  readonly gathers = false;
  private readonly upload: (topic: string) => Link;
  private readonly answers = new Map<number, { link: Link; templates: Template[]; written: number }>();

  constructor(upload: (topic: string) => Link) {
    this.upload = upload;
  }

  async open(answer: number): Promise<void> {
    const link = this.upload(topicName(answer));
    const templates = Array.from({ length: PADDINGS }, (_, length) =>
      chunkTemplate(tokenEvent(answer, length)),
    );
    this.answers.set(answer, { link, templates, written: 0 });
    await link.written(chunkTemplate(openingEvent(answer)).bytes);
  }

  write(answer: number, number: number): void {
    const upload = this.answers.get(answer)!;
    const { bytes, stampIndex } = upload.templates[upload.written++ % PADDINGS]!;
    const chunk = Buffer.from(bytes);
    writeStamp(chunk, stampIndex, number);
    upload.link.write(chunk);
  }

  flush(): void {}

  async end(answer: number): Promise<void> {
    this.answers.get(answer)!.link.close();
    this.answers.delete(answer);
  }

  close(): void {
    for (const { link } of this.answers.values()) link.close();
  }
}

/** The publishing half of a dialect whose server takes an OpenAI response as the body of a POST. */
export function uploading(
  addressOf: (topic: string) => URL,
  headers: Record<string, string>,
): Omit<Dialect, 'subscribe'> {
  const upload = (topic: string, listener: LinkListener) =>
    new UploadLink(addressOf(topic), { 'Content-Type': 'text/event-stream', ...headers }, listener);
  return {
    publisherPerTopic: true,
    openPublisher: async (topic, listener) => upload(topic, listener),
    template: () => chunkTemplate(tokenEvent(0, 0)),
    openAnswers: async (listener) => new UploadWriter((topic) => upload(topic, listener)),
  };
}
