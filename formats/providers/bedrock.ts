import { isRecord } from '../../core/access/shape.ts';
import { outcomeOf, type Answer } from '../answer.ts';
import { citationOf } from '../content.ts';
import { fieldsOf, itemsOf, recordsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import { notJson } from '../framing/framer.ts';
import type { Output } from '../output.ts';
import { inputAsJson } from '../tool-calls.ts';

const EVENT_NAME = /^(message(Start|Stop)|contentBlock(Start|Delta|Stop)|\w+Exception)$/;

/** Bedrock's Converse API, streamed or whole. An event is an object with one field, as the AWS SDKs give it. */
export const bedrock: Format = {
  name: 'bedrock',
  recognizes: (event) =>
    Object.keys(event).some((name) => EVENT_NAME.test(name) && isRecord(event[name])) ||
    ['usage', 'metrics'].some(
      (name) => isRecord(fieldsOf(event.metadata)[name]) && Object.keys(event).length === 1,
    ) ||
    ('stopReason' in event && isRecord(fieldsOf(event.output).message)),
  open: (output, answer) => new ConverseReader(output, answer),
};

/** InvokeModelWithResponseStream wraps each of the model's own events, such as Anthropic's, in a `chunk`. */
export function invokedModelEvent(
  { chunk }: Fields,
  output: Output,
): [event: Fields, json: string] | undefined {
  const { bytes } = fieldsOf(chunk);
  if (typeof bytes !== 'string') return undefined;
  const json = Buffer.from(bytes, 'base64').toString();
  const event = output.parse(json);
  if (!isRecord(event) || 'chunk' in event) throw notJson(json);
  return [event, json];
}

class ConverseReader implements FormatReader {
  readonly #output: Output;
  readonly #answer: Answer;
  /** The results and images that arrive in pieces, until their blocks stop. */
  readonly #held = new Map<unknown, { start: Fields; pieces: unknown[] }>();

  constructor(output: Output, answer: Answer) {
    this.#output = output;
    this.#answer = answer;
  }

  read(event: Fields): void {
    if ('stopReason' in event) return this.#readWhole(event);
    const [name = '', value] = Object.entries(event).find(([, each]) => isRecord(each)) ?? [];
    const fields = fieldsOf(value);
    const index = fields.contentBlockIndex;
    switch (name) {
      case 'contentBlockDelta':
        this.#answer.run();
        return this.#readDelta(index, fieldsOf(fields.delta));
      case 'contentBlockStart':
        this.#answer.run();
        return this.#start(index, fieldsOf(fields.start));
      case 'contentBlockStop':
        return this.#stop(index);
      case 'messageStart':
        this.#held.clear();
        return this.#answer.begin();
      case 'messageStop':
        return this.#finish(fields);
      // Its `trace` holds what a guardrail found in the request.
      case 'metadata':
        return void (this.#answer.usage = fields.usage ?? this.#answer.usage);
      default:
        return this.#output.fail(
          name,
          textOf(fields.message ?? fields.Message) || 'The provider reported an error',
        );
    }
  }

  #readWhole(response: Fields): void {
    this.#answer.begin();
    // Nova cites in a block of its own, after the text.
    let textIndex = 0;
    recordsOf(fieldsOf(fieldsOf(response.output).message).content).forEach(
      ({ type: _type, ...block }, index) => {
        const { toolUse, toolResult, image, reasoningContent, citationsContent } = block;
        const cited = fieldsOf(citationsContent);
        if (citationsContent && !cited.content) return this.#cite(textIndex, recordsOf(cited.citations));
        this.#stop(textIndex);
        textIndex = index;
        if (toolUse ?? toolResult ?? image) this.#start(index, block);
        if (toolUse) this.#answer.tools.close(index, inputAsJson(fieldsOf(toolUse).input));
        else if (toolResult) this.#readDelta(index, { toolResult: fieldsOf(toolResult).content });
        else if (reasoningContent)
          this.#readDelta(index, {
            reasoningContent: fieldsOf(reasoningContent).reasoningText ?? reasoningContent,
          });
        else if (!citationsContent) this.#readDelta(index, block);
        for (const { text } of recordsOf(cited.content)) this.#answer.content.delta('text', index, text);
        this.#cite(index, recordsOf(cited.citations));
      },
    );
    this.#answer.usage = response.usage;
    this.#finish(response);
  }

  #start(index: unknown, start: Fields): void {
    const { toolUseId: id, name, type } = fieldsOf(start.toolUse);
    if (start.toolUse) this.#answer.startTool(index, { id, name, isProviders: type === 'server_tool_use' });
    else if (start.toolResult ?? start.image)
      this.#held.set(index, this.#answer.content.hold({ start, pieces: [] }));
    else for (const kind of Object.keys(start)) this.#answer.content.opaque(kind, start[kind]);
  }

  #readDelta(index: unknown, delta: Fields): void {
    const { content, tools } = this.#answer;
    const held = this.#held.get(index);
    if (typeof delta.text === 'string') content.delta('text', index, delta.text);
    else if (delta.toolUse) tools.append(index, textOf(fieldsOf(delta.toolUse).input));
    else if (delta.reasoningContent) {
      const { text, signature, redactedContent: redacted } = fieldsOf(delta.reasoningContent);
      content.delta('reasoning', index, text);
      content.sign('reasoning', index, signature);
      if (redacted) content.add({ type: 'reasoning', redacted: true, signature: textOf(redacted) });
    } else if (delta.citation) this.#cite(index, [fieldsOf(delta.citation)]);
    else if (held) held.pieces.push(content.hold(delta.toolResult ?? delta.image));
    else for (const kind of Object.keys(delta)) content.opaque(kind, delta[kind]);
  }

  #cite(index: unknown, citations: Fields[]): void {
    for (const { title, sourceContent, ...details } of citations) {
      const url = fieldsOf(fieldsOf(details.location).web).url ?? details.source;
      const quoted = recordsOf(sourceContent).map(({ text }) => textOf(text));
      this.#answer.content.cite(index, citationOf({ url, title, cited_text: quoted.join('') }, details));
    }
  }

  #stop(index: unknown): void {
    const { content, tools } = this.#answer;
    const { start, pieces = [] } = this.#held.get(index) ?? {};
    this.#held.delete(index);
    tools.close(index);
    content.close(index);
    if (start?.toolResult) {
      const { toolUseId: id, status } = fieldsOf(start.toolResult);
      this.#answer.answerTool(
        { id, isProviders: true },
        outcomeOf(pieces.flatMap(itemsOf), status === 'error'),
      );
    } else if (start) {
      const sources = pieces.map((piece) => fieldsOf(fieldsOf(piece).source));
      const image = Buffer.concat(sources.map(({ bytes }) => Buffer.from(textOf(bytes), 'base64')));
      if (image.length === 0) content.opaque('image', pieces);
      content.file(`image/${textOf(fieldsOf(start.image).format)}`, image.toString('base64'));
    }
  }

  #finish({ stopReason }: Fields): void {
    for (const index of [...this.#held.keys()]) this.#stop(index);
    this.#answer.finish(stopReason);
  }
}
