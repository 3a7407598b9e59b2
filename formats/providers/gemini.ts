import { isRecord } from '../../core/access/shape.ts';
import { callCutShort, outcomeOf, type Answer } from '../answer.ts';
import { citationOf, standardBase64 } from '../content.ts';
import { fieldsOf, filled, isBlank, itemsOf, numberOf, recordsOf, textOf, type Fields } from '../fields.ts';
import type { Format, FormatReader } from '../format.ts';
import type { Output } from '../output.ts';
import { inputAsJson, type ToolCall } from '../tool-calls.ts';
import { setPartialArgument } from './gemini-arguments.ts';

/** Finish reasons that say that there is no answer to use, where the others say why one ended. */
const FAILURES = /^(MALFORMED_|MISSING_THOUGHT_SIGNATURE)/;

/** Gemini's generateContent, on Google AI or Vertex AI, streamed or whole. */
export const gemini: Format = {
  name: 'gemini',
  recognizes: (event) => {
    const first = fieldsOf(itemsOf(event.candidates)[0]);
    const hasCandidate = Array.isArray(fieldsOf(first.content).parts) || 'finishReason' in first;
    return hasCandidate || isRecord(event.usageMetadata) || isRecord(event.promptFeedback);
  },
  open: (output, answer) => new CandidateReader(output, answer),
};

class CandidateReader implements FormatReader {
  readonly #output: Output;
  readonly #answer: Answer;
  /** Gemini has no blocks. A run of text or of thought is one, until something else comes. */
  readonly #keys = { text: 0, reasoning: 0 };
  #isSigned = false;
  /** Google's client goes on from a continuation token with another request, as if it were the same. */
  #isResumable = false;
  #streamed: { call: ToolCall; input: Fields } | undefined;
  /** Supports name these by their place among all that the model call has sent. */
  #chunks: Fields[] = [];
  #grounding: Fields = {};
  readonly #cited = new Set<string>();

  constructor(output: Output, answer: Answer) {
    this.#output = output;
    this.#answer = answer;
  }

  read(event: Fields): void {
    const answer = this.#answer;
    const { blockReason, blockReasonMessage } = fieldsOf(event.promptFeedback);
    if (blockReason)
      return this.#output.fail(
        textOf(blockReason),
        textOf(blockReasonMessage) || 'The provider blocked the prompt',
      );
    // With candidateCount > 1 the alternatives interleave, and a stream is one answer: the first.
    const candidate = recordsOf(event.candidates).find(({ index }) => !index) ?? {};
    const parts = recordsOf(fieldsOf(candidate.content).parts);
    const isOther = answer.isOtherCall(event.responseId);
    if (isOther && answer.isRunning && !this.#isResumable) throw callCutShort();
    const hasContent = parts.some(({ thoughtSignature: _signature, ...part }) => !isBlank(part));
    if (!answer.isRunning && (!answer.isFinished || hasContent || isOther)) this.#begin();
    this.#isResumable ||= Boolean(candidate.continuationToken);
    answer.noteCallId(event.responseId);
    if (isRecord(event.usageMetadata)) answer.usage = usageOf(event.usageMetadata) ?? answer.usage;
    for (const part of parts) this.#readPart(part);
    this.#readGrounding(candidate);
    const reason = textOf(candidate.finishReason);
    if (FAILURES.test(reason))
      this.#output.fail(reason, textOf(candidate.finishMessage) || 'The model failed');
    else if (reason !== '' && reason !== 'FINISH_REASON_UNSPECIFIED') this.#finish(reason, candidate);
  }

  #begin(): void {
    this.#answer.begin();
    this.#isResumable = false;
    this.#streamed = undefined;
    this.#chunks = [];
    this.#grounding = {};
    this.#cited.clear();
  }

  #finish(reason: string, { finishMessage, safetyRatings }: Fields): void {
    const { content } = this.#answer;
    this.#closeCall();
    content.closeAll();
    for (const { uri, title, text } of this.#chunks) content.source(uri, title, text ? { text } : undefined);
    // Google's terms ask that the search suggestions be shown.
    if (!isBlank(this.#grounding)) content.opaque('groundingMetadata', this.#grounding);
    this.#grounding = {};
    const details = filled({ finishMessage, safetyRatings });
    this.#answer.finish(reason, reason === 'STOP' || isBlank(details) ? undefined : details);
  }

  #readPart({ thoughtSignature, thought, ...part }: Fields): void {
    const { content } = this.#answer;
    const signature = standardBase64(textOf(thoughtSignature));
    if (typeof part.text === 'string' || Object.keys(filled(part)).length === 0)
      return this.#readText(thought ? 'reasoning' : 'text', textOf(part.text), signature);
    const details = signature === '' ? undefined : { signature };
    const file = fieldsOf(part.inlineData ?? part.fileData);
    if (!isBlank(file)) return content.file(file.mimeType, file.data ?? file.fileUri, details);
    const call = this.#readTool(part);
    if (call === 'none') content.opaque(Object.keys(filled(part))[0], { ...part, ...details });
    else if (call && details) this.#output.update({ type: 'tool', id: call.id, signature });
  }

  #readText(given: 'text' | 'reasoning', text: string, signature: string): void {
    const { content } = this.#answer;
    // A stream's last signature comes on an empty text, and is of the text before it.
    const type = text === '' ? (content.lastType ?? 'reasoning') : given;
    if (text === '' && signature === '') return;
    if (content.lastType !== type || (this.#isSigned && signature !== '')) {
      this.#keys[type]++;
      this.#isSigned = false;
    }
    content.delta(type, this.#keys[type], text);
    content.sign(type, this.#keys[type], signature);
    this.#isSigned ||= signature !== '';
  }

  /** Returns the call that the part makes, if it makes one; and 'none' if it is not about a tool. */
  #readTool(part: Fields): ToolCall | undefined | 'none' {
    const answer = this.#answer;
    const [kind = '', value] = Object.entries(part).find(([, each]) => isRecord(each)) ?? [];
    const { id, ...fields } = fieldsOf(value);
    const hosted = { id, name: textOf(fields.toolType).toLowerCase() || 'code_execution', isProviders: true };
    if (kind === 'functionCall') return this.#readFunctionCall(fieldsOf(value));
    if (kind === 'executableCode') return answer.callTool(hosted, fields);
    if (kind === 'toolCall') return answer.callTool(hosted, fields.args);
    if (kind === 'codeExecutionResult')
      answer.answerTool(hosted, outcomeOf(fields, fields.outcome !== 'OUTCOME_OK'));
    else if (kind === 'toolResponse') answer.answerTool(hosted, { result: fields.response });
    else if (kind === 'functionResponse')
      answer.answerTool({ id, name: fields.name }, { result: fields.response });
    else return 'none';
    return undefined;
  }

  #readFunctionCall({ id, name, args, partialArgs, willContinue }: Fields): ToolCall | undefined {
    if (name) {
      this.#closeCall();
      this.#streamed = { call: this.#answer.startTool(this, { id, name }), input: { ...fieldsOf(args) } };
    }
    const streamed = this.#streamed;
    if (!streamed) return undefined;
    const pieces = recordsOf(partialArgs);
    for (const piece of pieces) setPartialArgument(streamed.input, this.#answer.content.hold(piece));
    if (!willContinue && !pieces.some((piece) => piece.willContinue)) this.#closeCall();
    return streamed.call;
  }

  #closeCall(): void {
    if (this.#streamed) this.#answer.tools.close(this, inputAsJson(this.#streamed.input));
    this.#streamed = undefined;
  }

  #readGrounding({ groundingMetadata, citationMetadata, urlContextMetadata }: Fields): void {
    const { content } = this.#answer;
    const { groundingChunks, groundingSupports, ...rest } = fieldsOf(groundingMetadata);
    const chunks = recordsOf(groundingChunks).map((chunk) => fieldsOf(Object.values(chunk).find(isRecord)));
    // Older models send the whole list again.
    const isRepeat =
      this.#chunks.length > 0 && JSON.stringify(content.hold(chunks[0])) === JSON.stringify(this.#chunks[0]);
    if (chunks.length > 0) this.#chunks = (isRepeat ? [] : this.#chunks).concat(content.hold(chunks));
    if (!isBlank(rest)) this.#grounding = { ...this.#grounding, ...content.hold(rest) };
    for (const { segment, groundingChunkIndices } of recordsOf(groundingSupports))
      for (const index of itemsOf(groundingChunkIndices))
        this.#cite({ ...this.#chunks[numberOf(index) ?? -1], text: undefined, ...fieldsOf(segment) });
    const recited = fieldsOf(citationMetadata);
    for (const source of recordsOf(recited.citationSources ?? recited.citations))
      if (source.uri) this.#cite(source);
    for (const { retrievedUrl, urlRetrievalStatus } of recordsOf(fieldsOf(urlContextMetadata).urlMetadata))
      if (urlRetrievalStatus === 'URL_RETRIEVAL_STATUS_SUCCESS')
        this.#chunks.push(content.hold({ uri: retrievedUrl }));
  }

  #cite({ uri: url, title, startIndex: start = 0, endIndex: end, text, license }: Fields): void {
    const citation = citationOf({ url, title, start, end }, filled({ text, license }));
    const mark = [citation.url, citation.title, citation.start, citation.end].join(' ');
    if (!this.#cited.has(mark)) this.#answer.content.cite(this.#keys.text, citation);
    this.#cited.add(mark);
  }
}

/** Vertex AI's early chunks have no counts. Thoughts are output, as with other providers. */
function usageOf(usage: Fields): Fields | undefined {
  const count = (name: string) => numberOf(usage[`${name}TokenCount`]) ?? 0;
  if (count('total') + count('prompt') + count('candidates') === 0) return undefined;
  return {
    ...usage,
    input_tokens: count('prompt') + count('toolUsePrompt'),
    output_tokens: count('candidates') + count('thoughts'),
    ...filled({ total_tokens: usage.totalTokenCount }),
  };
}
