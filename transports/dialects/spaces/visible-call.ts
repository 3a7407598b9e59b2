import type { StreamProducer } from '../../../actors/publishing/stream-producer.ts';
import { pick, RawJson } from '../../../core/json/members.ts';
import { PartialString } from '../../../core/json/partial-string.ts';
import { SEND_MESSAGE, TOOL_FAILED } from './ids.ts';

/**
 * One call of a visible tool, as a stream of its own in the space. So its deltas are one entry of
 * history, a late reader gets it from its start, and it ends even if this host dies. Its `call_id` is
 * the tool's name, which lets a reader who resumes in the middle name the tool of every delta.
 */
export class VisibleCall {
  readonly producer: StreamProducer;
  readonly name: string;
  /** What `send_message` says, as far as it is known. */
  text = '';
  /** Its arguments are whole. */
  isCalled = false;
  lacksApproval = false;
  isOfEarlierStep = false;
  readonly #partial = new PartialString('text');
  #hasInput = false;

  constructor(producer: StreamProducer, name: string) {
    this.producer = producer;
    this.name = name;
    producer.write({ type: 'tool.start', call_id: name, name });
  }

  input(piece: string): void {
    this.#hasInput = true;
    if (this.name === SEND_MESSAGE) this.#say(this.#partial.push(piece));
    else this.producer.write({ type: 'tool.input', call_id: this.name, content: piece });
  }

  called(written: RawJson | undefined): void {
    const argumentsJson = written?.bytes.toString() ?? '{}';
    if (!this.#hasInput) this.input(argumentsJson);
    const given = pick(written, 'text');
    if (typeof given.text === 'string' && this.name === SEND_MESSAGE) {
      if (given.text.startsWith(this.text)) this.#say(given.text.slice(this.text.length));
      this.text = given.text;
    }
    this.isCalled = true;
    this.producer.write({ type: 'tool.call', call_id: this.name, name: this.name, argumentsJson });
  }

  complete(result: unknown): void {
    this.producer.write({
      type: 'tool.result',
      call_id: this.name,
      resultJson: result instanceof RawJson ? result.bytes.toString() : JSON.stringify(result ?? null),
    });
    this.producer.write({ type: 'message.complete', content: this.text });
  }

  fail(error: unknown): void {
    this.producer.write({ type: 'tool.result', call_id: this.name, error });
    this.producer.write({ type: 'stream.error', code: TOOL_FAILED, message: 'The tool call failed' });
  }

  #say(content: string): void {
    this.text += content;
    if (content !== '') this.producer.write({ type: 'token', content });
  }
}
