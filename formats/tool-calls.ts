import { ANY_DEPTH, FieldReader } from '../core/json/field-reader.ts';
import type { Fields } from './fields.ts';
import { BodyError, checkDepth, MAX_EVENT_CHARS, MAX_TOOL_CALLS } from './limits.ts';
import type { Output } from './output.ts';

export interface ToolCall {
  readonly id: string;
  readonly givenId: string;
  name: string;
  input: string;
  /** A custom tool takes free text, which becomes one JSON string. */
  readonly takes: 'json' | 'text';
  /** The provider runs it, so the application must not. */
  readonly isProviders: boolean;
}

/** Assembles the calls whose arguments arrive in pieces. `key` is whatever the provider tells them apart by. */
export class ToolCalls {
  readonly #output: Output;
  readonly #open = new Map<unknown, ToolCall>();
  readonly #usedIds = new Set<string>();
  readonly #unanswered = new Set<ToolCall>();
  #heldChars = 0;

  constructor(output: Output) {
    this.#output = output;
  }

  get count(): number {
    return this.#usedIds.size;
  }

  get awaitsApplication(): boolean {
    return [...this.#unanswered].some((call) => !call.isProviders);
  }

  get(key: unknown): ToolCall | undefined {
    return this.#open.get(key);
  }

  start(
    key: unknown,
    id: string,
    name: string,
    takes: ToolCall['takes'] = 'json',
    isProviders = false,
  ): ToolCall {
    this.close(key);
    const call = { id: this.#uniqueId(id), givenId: id, name: '', input: '', takes, isProviders };
    this.#open.set(key, call);
    this.#unanswered.add(call);
    this.name(call, name);
    return call;
  }

  /** A call is announced once it has a name, which some providers send after its id. */
  name(call: ToolCall, name: string): void {
    if (call.name !== '' || name === '') return;
    this.#hold(name.length);
    call.name = name;
    const start = { type: 'tool.start', call_id: call.id, name } as const;
    this.#output.add(call.isProviders ? { ...start, provider_executed: true } : start);
    if (call.takes === 'text') this.#output.toolInput(call.id, '"');
    this.#relay(call, call.input);
  }

  append(key: unknown, piece: string): void {
    const call = this.#open.get(key);
    if (!call) return;
    this.#hold(piece.length);
    call.input += piece;
    if (call.name !== '') this.#relay(call, piece);
  }

  /** `whole` is the provider's own final copy of the arguments, which wins over the pieces. */
  close(key: unknown, whole = ''): void {
    const call = this.#open.get(key);
    if (!call) return;
    if (call.name === '') throw new BodyError('stream_malformed', 'A tool call has no name');
    if (call.input === '') this.append(key, whole);
    if (call.takes === 'text') this.#output.toolInput(call.id, '"');
    this.#open.delete(key);
    this.#heldChars -= call.input.length;
    const input = whole || call.input;
    call.input = '';
    const argumentsJson =
      call.takes === 'text' ? JSON.stringify(input) : argumentsAsJson(input, this.#output);
    this.#output.add({ type: 'tool.call', call_id: call.id, name: call.name, argumentsJson });
  }

  closeAll(): void {
    for (const key of this.#open.keys()) this.close(key);
  }

  /** Forgets the calls that are not closed: they were cut off, and must not be made. */
  discard(): void {
    for (const call of this.#open.values()) {
      this.#unanswered.delete(call);
      this.#heldChars -= call.input.length;
    }
    this.#open.clear();
  }

  /**
   * The call that a result is for. Providers repeat ids from step to step, so the latest with the id is meant.
   * Where they give none, results come in the order of the calls.
   */
  takeUnanswered(givenId: string, name = ''): ToolCall | undefined {
    const calls = [...this.#unanswered];
    const call =
      (givenId === ''
        ? undefined
        : calls.findLast((each) => each.givenId === givenId || each.id === givenId)) ??
      calls.find((each) => (each.givenId === '' || givenId === '') && (name === '' || each.name === name));
    if (call) this.#unanswered.delete(call);
    return call;
  }

  #hold(chars: number): void {
    this.#output.footprint?.keep(chars);
    this.#heldChars += chars;
    if (this.#heldChars > MAX_EVENT_CHARS)
      throw new BodyError('stream_too_large', `Tool calls are longer than ${MAX_EVENT_CHARS} characters`);
  }

  #relay(call: ToolCall, piece: string): void {
    this.#output.toolInput(call.id, call.takes === 'text' ? JSON.stringify(piece).slice(1, -1) : piece);
  }

  /** Readers tell calls apart by id, and some providers send none, or the same one for all. */
  #uniqueId(given: string): string {
    if (this.count === MAX_TOOL_CALLS)
      throw new BodyError('stream_too_large', `The stream has more than ${MAX_TOOL_CALLS} tool calls`);
    this.#hold(given.length);
    let id = given || `call_${this.count}`;
    while (this.#usedIds.has(id)) id = `${id}_${this.count}`;
    this.#usedIds.add(id);
    return id;
  }
}

/** Models do write broken JSON, and token limits cut it short. That is kept as a string, and the answer stands. */
function argumentsAsJson(input: string, output: Output): string {
  if (input.trim() === '') return '{}';
  const value = output.parse(input);
  if (value === undefined) return JSON.stringify(input);
  checkDepth(value);
  return input;
}

/** Arguments that arrived as a value inside an event, as JSON text; empty when there are none. */
export function inputAsJson(value: unknown): string {
  return value === undefined || value === null ? '' : JSON.stringify(checkDepth(value));
}

const members = new FieldReader('data', 'arguments', 'input', 'result', 'output');

/** As `inputAsJson`, but cut from the event's own text at `path`, so that numbers keep every digit. */
export function spelledInput(event: Fields, json: string, ...path: (keyof typeof members.fields)[]): string {
  checkDepth(event);
  let bytes: Buffer = Buffer.from(json);
  for (const name of path) {
    if (!members.read(bytes, ANY_DEPTH) || !members.fields[name].present) return '';
    bytes = members.fields[name].raw();
  }
  return bytes.toString();
}
