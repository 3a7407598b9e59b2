import { createParser, type EventSourceMessage, type ParseError } from 'eventsource-parser';
import { isRecord } from '../../core/access/shape.ts';
import { BodyError, eventTooLarge, MAX_EVENT_CHARS } from '../limits.ts';
import { notJson, type Framer, type FrameSink } from './framer.ts';
import { JsonObjectFramer } from './json-objects.ts';

/** Server-sent events whose `data` is JSON. */
export class SseFramer implements Framer {
  readonly #sink: FrameSink;
  readonly #parser = createParser({
    maxBufferSize: MAX_EVENT_CHARS,
    onEvent: (event) => this.#onEvent(event),
    onError: (error) => this.#onError(error),
  });
  /** Reads the JSON that stands between events with no `data:`, over as many lines as it takes. */
  readonly #strays: JsonObjectFramer;
  #afterCarriageReturn = false;
  #atEnd = false;

  constructor(sink: FrameSink) {
    this.#sink = sink;
    this.#strays = new JsonObjectFramer(sink);
  }

  feed(text: string): void {
    // The parser would hold a final CR back in case an LF follows, and so delay an event.
    if (this.#afterCarriageReturn || text.includes('\r')) {
      const rest = this.#afterCarriageReturn && text.startsWith('\n') ? text.slice(1) : text;
      this.#afterCarriageReturn = text.endsWith('\r');
      text = rest.replace(/\r\n?/g, '\n');
    }
    this.#parser.feed(text);
  }

  /** A last event with no blank line after it counts if its JSON is whole. */
  end(): void {
    this.#atEnd = true;
    this.#parser.feed('\n\n');
    this.#strays.end();
  }

  #onEvent({ event: name, data }: EventSourceMessage): void {
    if (data.length > MAX_EVENT_CHARS) throw eventTooLarge();
    if (data === '[DONE]') return this.#sink.onDoneMarker();
    const value = this.#sink.parse(data);
    if (value === undefined) return this.#onOtherText(name, data.trim());
    if (name === 'error')
      return this.#sink.onObject(isRecord(value) && value.error ? value : { error: value }, data);
    if (isRecord(value)) this.#sink.onObject(value, data);
    else if (value) this.#sink.onObject({ type: name ?? 'message', value }, data);
  }

  #onOtherText(name: string | undefined, data: string): void {
    if (data === '[DONE]') return this.#sink.onDoneMarker();
    if (data === '' || (this.#atEnd && '[DONE]'.startsWith(data))) return;
    if (name === 'error') return this.#sink.onObject({ error: data }, data);
    const isUnknownEvent = name !== undefined && name !== 'message' && !data.startsWith('{');
    if (isUnknownEvent) return this.#sink.onObject({ type: name }, '');
    throw this.#atEnd && /^[{[]/.test(data) ? cutShort() : notJson(data);
  }

  #onError(error: ParseError): void {
    if (error.type === 'max-buffer-size-exceeded') throw eventTooLarge();
    if (error.type !== 'unknown-field') return;
    const line = error.line ?? '';
    // Gateways that fail in mid-answer append their error body as it is, and llama.cpp gives it as a field.
    if (this.#strays.isInside || /^\s*[{[]/.test(line)) return this.#strays.feed(`${line}\n`);
    if (error.field === 'error') return this.#onEvent({ event: 'error', data: line.slice('error:'.length) });
    const isField = /^[\w-]+:/.test(line) || line.trim() === '';
    if (!isField) throw this.#atEnd ? cutShort() : notJson(line);
  }
}

function cutShort(): BodyError {
  return new BodyError('stream_truncated', 'The body stopped inside an event');
}
