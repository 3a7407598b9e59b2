import { isRecord } from '../../../core/access/shape.ts';
import { type Origin, originalEvent } from '../../../core/streams/origin.ts';
import { fieldsOf, textOf, type Fields } from '../../../formats/fields.ts';

export type TextKind = 'text' | 'reasoning';

/** One UI protocol's words for what a stream says. `UiEncoder` sees to it that they come in a valid order. */
export interface UiWriter {
  readonly format: Origin['format'];
  /** The SSE text written since the last call. */
  take(): string;
  /** Whether its client can take this event of the protocol as it is. */
  accepts(event: Fields): boolean;
  /** Returns whether the client now shows something that it could not take back. */
  relay(event: Fields): boolean;
  /** More of the text, reasoning or call that `opener` began. */
  relayDelta(opener: Fields, content: string): void;
  open(metadata: Fields): void;
  /** What follows, until `continued`, is what earlier pipes said. */
  repeating?(): void;
  /** What follows is from a later pipe. With `isFirst` the client gets none of what came before. */
  continued(isFirst: boolean): void;
  beginStep(): void;
  /** Returns the id that the client knows it by, as `beginCall` does. */
  beginText(kind: TextKind): string;
  text(kind: TextKind, id: string, content: string): void;
  endText(kind: TextKind, id: string, part: Fields): void;
  beginCall(call: Call, isStreamed: boolean): string;
  input(call: Call, content: string): void;
  called(call: Call, input: unknown): void;
  /** `fields` are those of a tool part: any of `approval`, `progress`, `result` and `error`. */
  answered(call: Call, fields: Fields): void;
  part(part: Fields): void;
  end(type: string, data: Fields): void;
  /** The response ends, though the stream may go on. */
  interrupt(code: string, message: string): void;
}

export interface Call {
  id: string;
  readonly name: string;
  readonly byProvider: boolean;
  hasInput: boolean;
  isWhole: boolean;
}

interface OpenText {
  readonly kind: TextKind;
  readonly id: string;
  /** What was said of the part besides its text. */
  part: Fields;
}

/**
 * Rewrites one stream's messages for a UI protocol's client. What came in that protocol goes out as it came.
 * The rest is translated: clients throw on a delta or a result whose part is not open, so openers and ends
 * are supplied here whatever the producer left out.
 */
export class UiEncoder {
  /** Once true, the response must close: the client finishes only then. */
  ended = false;
  readonly #writer: UiWriter;
  readonly #skipsRepeats: boolean;
  /** The events that began the relayed parts. Null for a call whose input came whole. */
  readonly #openers = new Map<string, Fields | null>();
  readonly #texts = new Map<string, OpenText>();
  readonly #calls = new Map<string, Call>();
  /** The key of the last part, while that is an open text. */
  #lastText: string | undefined;
  #stepIsDue = true;
  #openCalls = 0;
  #isSkipping = false;
  #hasShown = false;
  #stepHasShown = false;
  #sawText = false;

  /** With `skipsRepeats`, the client already has what earlier pipes said. */
  constructor(writer: UiWriter, skipsRepeats: boolean) {
    this.#writer = writer;
    this.#skipsRepeats = skipsRepeats;
  }

  /** The SSE text for one message of the stream. */
  encode(type: string, data: Fields): string {
    if (this.ended) return '';
    const event = this.#originalOf(data);
    if (type === 'step.start') this.#stepHasShown = false;
    if (event === undefined) this.#translate(type, data);
    else this.#relay(type, data, event);
    const text = this.#writer.take();
    return this.#isSkipping ? '' : text;
  }

  interrupt(code: string, message: string): string {
    if (this.ended) return '';
    this.ended = true;
    this.#writer.interrupt(code, message);
    return this.#writer.take();
  }

  /** Whether a message goes out as the event that it was made of. */
  relays(data: Fields): boolean {
    return this.#originalOf(data) !== undefined;
  }

  #originalOf(data: Fields): Fields | null | undefined {
    const event = originalEvent(this.#writer.format, data);
    return event && !this.#writer.accepts(event) ? undefined : event;
  }

  #relay(type: string, data: Fields, event: Fields | null): void {
    const part = type.startsWith('tool.') ? { type: 'tool', id: data.call_id } : fieldsOf(data.part);
    if (event) this.#endTexts(() => true);
    if (type === 'part.add' || type === 'tool.start') this.#openers.set(keyOf(part.type, part.id), event);
    if (part.type === 'tool' && typeof event?.toolCallId === 'string') {
      const call = { id: event.toolCallId, name: '', byProvider: false, hasInput: true, isWhole: true };
      this.#calls.set(textOf(part.id), call);
    }
    if (event && this.#writer.relay(event)) this.#noteShown();
  }

  #translate(type: string, data: Fields): void {
    switch (type) {
      case 'token':
      case 'reasoning':
        return this.#text(type === 'token' ? 'text' : type, data.part_id, textOf(data.content));
      case 'tool.input':
      case 'part.input':
        return this.#input(textOf(data.call_id ?? data.part_id), textOf(data.content));
      case 'tool.start':
      case 'tool.result':
        return this.#tool({ ...data, id: data.call_id }, type === 'tool.start');
      case 'tool.call':
        return this.#tool({ id: data.call_id, name: data.name, arguments: data.arguments ?? {} }, false);
      case 'part.add':
      case 'part.update':
        return this.#part(fieldsOf(data.part), type === 'part.add');
      case 'step.start':
        return this.#startStep(data);
      case 'step.reset':
        return this.#stepHasShown ? this.#restart() : undefined;
      case 'stream.start':
      case 'stream.reset':
        if (this.#hasShown) return this.#restart();
        return isRecord(data.metadata) ? this.#writer.open(data.metadata) : undefined;
      case 'message.complete':
        if (!this.#sawText) this.#text('text', undefined, textOf(data.content));
        return this.#end(type, data);
      case 'stream.cancelled':
      case 'stream.error':
        return this.#end(type, data);
    }
  }

  #startStep({ repeats, continues }: Fields): void {
    this.#endTexts(() => true);
    this.#stepIsDue = true;
    if (repeats) this.#isSkipping = this.#skipsRepeats;
    if (repeats && !this.#isSkipping) this.#writer.repeating?.();
    if (!continues) return;
    this.#writer.continued(this.#isSkipping);
    if (this.#isSkipping) this.#writer.take();
    this.#isSkipping = false;
  }

  #text(kind: TextKind, id: unknown, content: string): void {
    if (content === '') return;
    this.#sawText ||= kind === 'text';
    const opener = id === undefined ? undefined : this.#openers.get(keyOf(kind, id));
    if (opener) return this.#writer.relayDelta(opener, content);
    this.#writer.text(kind, (this.#findText(kind, id) ?? this.#beginText(kind, id)).id, content);
  }

  #findText(kind: TextKind, id: unknown): OpenText | undefined {
    const text = this.#texts.get(id === undefined ? (this.#lastText ?? '') : keyOf(kind, id));
    return text?.kind === kind ? text : undefined;
  }

  /** Reasoning ends where anything else begins, since a page shows it as going on. A text with an id may go on. */
  #beginText(kind: TextKind, id: unknown): OpenText {
    const key = keyOf(kind, id);
    this.#beginPart((other, otherKey) => otherKey === key || (other.kind === 'reasoning' && kind === 'text'));
    const text = { kind, id: this.#writer.beginText(kind), part: {} };
    this.#openers.delete(key);
    this.#texts.set(key, text);
    this.#lastText = key;
    return text;
  }

  #beginPart(ends: (text: OpenText, key: string) => boolean): void {
    const isNewStep = this.#stepIsDue;
    this.#endTexts((text, key) => isNewStep || key === keyOf(text.kind, undefined) || ends(text, key));
    if (isNewStep) this.#writer.beginStep();
    this.#stepIsDue = false;
    this.#noteShown();
  }

  #endTexts(ends: (text: OpenText, key: string) => boolean): void {
    for (const [key, text] of this.#texts) {
      if (!ends(text, key)) continue;
      this.#texts.delete(key);
      this.#writer.endText(text.kind, text.id, text.part);
    }
    this.#lastText = undefined;
  }

  #part(part: Fields, isNew: boolean): void {
    const { type, id } = part;
    if (type === 'tool') return this.#tool(part, isNew);
    if (type === 'text' || type === 'reasoning') {
      const known = isNew ? undefined : this.#findText(type, id);
      const text = known ?? this.#beginText(type, id);
      text.part = { ...text.part, ...part };
      return known ? undefined : this.#text(type, id, textOf(part.text));
    }
    if (type !== 'metadata' && (isNew || id === undefined)) this.#beginPart(() => false);
    if (type !== 'metadata') this.#noteShown();
    this.#writer.part(part);
  }

  #input(id: string, content: string): void {
    const opener = this.#openers.get(keyOf('tool', id));
    const call = this.#calls.get(id);
    if (opener) this.#writer.relayDelta(opener, content);
    if (opener !== undefined || call === undefined || call.isWhole) return;
    call.hasInput = true;
    this.#writer.input(call, content);
  }

  #tool(fields: Fields, isNew: boolean): void {
    const id = textOf(fields.id);
    let call = this.#calls.get(id);
    const opens = isNew ? call?.isWhole !== false : call === undefined && 'arguments' in fields;
    if (opens) call = this.#beginCall(id, fields);
    if (call === undefined) return;
    const isAnswered = 'result' in fields || 'error' in fields;
    const hasNews = isAnswered || 'approval' in fields || 'progress' in fields;
    if (!call.isWhole && ('arguments' in fields || hasNews)) {
      call.isWhole = true;
      this.#openCalls--;
      this.#writer.called(call, fields.arguments ?? {});
    }
    if (hasNews) this.#writer.answered(call, fields);
    // What follows the application's results is the model's next step, whether or not the producer says so.
    if (isAnswered && !call.byProvider && this.#openCalls === 0) this.#stepIsDue = true;
    if (isAnswered && this.#stepIsDue) this.#endTexts(() => true);
  }

  #beginCall(id: string, fields: Fields): Call {
    this.#beginPart((text) => text.kind === 'reasoning');
    const byProvider = fields.provider_executed === true;
    const call = { id, name: textOf(fields.name), byProvider, hasInput: false, isWhole: false };
    call.id = this.#writer.beginCall(call, !('arguments' in fields));
    this.#openers.delete(keyOf('tool', id));
    this.#calls.set(id, call);
    this.#openCalls++;
    return call;
  }

  #noteShown(): void {
    if (!this.#isSkipping) this.#hasShown = this.#stepHasShown = true;
  }

  /** The protocols cannot take back what they have shown. Reading again replaces the message as a whole. */
  #restart(): void {
    this.#end('stream.error', {
      code: 'stream_reset',
      message: 'The answer was restarted; resume to read it',
    });
  }

  #end(type: string, data: Fields): void {
    if (this.#isSkipping) this.#startStep({ continues: true });
    this.#endTexts(() => true);
    this.#writer.end(type, data);
    this.ended = true;
  }
}

function keyOf(type: unknown, id: unknown): string {
  return id === undefined ? textOf(type) : `${textOf(type)} ${textOf(id)}`;
}
