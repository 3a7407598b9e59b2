import { Content } from './content.ts';
import { filled, textOf } from './fields.ts';
import { BodyError, checkDepth } from './limits.ts';
import type { Output } from './output.ts';
import { inputAsJson, ToolCalls, type ToolCall } from './tool-calls.ts';

export interface Tool {
  id?: unknown;
  name: unknown;
  takes?: ToolCall['takes'];
  /** The provider runs it. */
  isProviders?: boolean;
}

export type ToolOutcome = { result: unknown } | { error: unknown };

/** The model calls of one pipe, whichever providers answered them. Each is a step, and their usage adds up. */
export class Answer {
  readonly content: Content;
  readonly tools: ToolCalls;
  /** Of the latest model call, so far. It may come after the call has finished. */
  usage: unknown;
  readonly #output: Output;
  #state: 'not-begun' | 'running' | 'finished' = 'not-begun';
  #isStepBegun = false;
  #ending: { reason: unknown; details: unknown } | undefined;
  #callId = { value: '', isStable: false };

  constructor(output: Output) {
    this.#output = output;
    this.content = new Content(output);
    this.tools = new ToolCalls(output);
  }

  get isRunning(): boolean {
    return this.#state === 'running' && !this.#isStepBegun;
  }

  get isFinished(): boolean {
    return this.#state === 'finished';
  }

  /** The provider has begun a model call. One that it had not finished is being tried again, and is withdrawn. */
  begin(): void {
    if (this.#isStepBegun) this.#isStepBegun = false;
    else if (this.isRunning) {
      this.tools.discard();
      this.content.discard();
      this.#output.add({ type: 'step.reset' });
    } else if (this.isFinished) this.#output.step();
    this.#spend();
    this.#state = 'running';
    this.#callId = { value: '', isStable: false };
  }

  /** Content has come, which begins a model call unless one is running. */
  run(): void {
    if (!this.isRunning) this.begin();
  }

  /**
   * For a format with no event that begins a model call: whether a chunk's id shows it to be of another call.
   * Some servers give each chunk a new id, so one counts only after it has been repeated.
   */
  isOtherCall(id: unknown): boolean {
    const { value, isStable } = this.#callId;
    return isStable && textOf(id) !== '' && id !== value;
  }

  /** Returns whether the id can tell no more than it has, so that chunks which repeat it may go unread. */
  noteCallId(id: unknown): boolean {
    if (textOf(id) === '') return true;
    if (id === this.#callId.value) return (this.#callId.isStable = true);
    this.#callId = { value: textOf(id), isStable: false };
    return false;
  }

  finish(reason?: unknown, details?: unknown): void {
    this.tools.closeAll();
    this.content.closeAll();
    this.#ending = { reason, details };
    this.#state = 'finished';
  }

  /** Completes the stream if the latest model call has finished. */
  complete(): void {
    if (!this.isFinished) return;
    this.tools.closeAll();
    this.content.closeAll();
    this.#output.complete(this.#ending?.reason, this.usage, { details: this.#ending?.details });
  }

  /** The application ends the stream itself. Usage that it gives stands for the latest model call's. */
  handOver(hasOwnUsage: boolean): void {
    if (this.isRunning) this.finish();
    if (!hasOwnUsage) this.#spend();
  }

  /** The application has begun a step itself, or withdrawn one, so the next model call needs neither. */
  leaveStep(): void {
    if (this.#state === 'not-begun') return;
    this.tools.discard();
    this.content.discard();
    this.#spend();
    this.#isStepBegun = true;
  }

  /** The application has withdrawn everything so far. */
  restart(): void {
    this.leaveStep();
    this.#state = 'not-begun';
  }

  /** Opens a tool call whose arguments are to come, through `tools`. */
  startTool(key: unknown, { id, name, takes, isProviders }: Tool): ToolCall {
    this.content.interrupt();
    return this.tools.start(key, textOf(id), textOf(name), takes, isProviders);
  }

  /** A tool call that came whole. `input` is a value, or its JSON text. */
  callTool(tool: Tool, input: unknown): ToolCall {
    const call = this.startTool(tool, tool);
    this.tools.close(tool, inputAsText(input));
    return call;
  }

  /** A result finds its call by id, or else by name. A provider's tool may have been called in an earlier pipe. */
  answerTool({ id, name, isProviders }: Partial<Tool>, outcome: ToolOutcome): void {
    const call = this.tools.takeUnanswered(textOf(id), textOf(name));
    checkDepth(outcome);
    if (!call) this.content.interrupt();
    if (!call && isProviders) {
      const named = filled({ name: textOf(name) });
      return this.#output.update({
        type: 'tool',
        id: textOf(id),
        ...named,
        provider_executed: true,
        ...outcome,
      });
    }
    const fields = 'error' in outcome ? outcome : { resultJson: inputAsJson(outcome.result) || 'null' };
    this.#output.add({ type: 'tool.result', call_id: call?.id ?? textOf(id), ...fields });
  }

  #spend(): void {
    this.#output.spent(this.usage);
    this.usage = undefined;
  }
}

export function inputAsText(input: unknown): string {
  return typeof input === 'string' ? input : inputAsJson(input);
}

export function outcomeOf(value: unknown, isError: unknown): ToolOutcome {
  return isError ? { error: value ?? 'failed' } : { result: value };
}

export function callCutShort(): BodyError {
  return new BodyError('stream_truncated', 'A model call stopped before its end, and another began');
}
