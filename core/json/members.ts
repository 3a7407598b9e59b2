import { isRecord } from '../access/shape.ts';
import { forEachNamed } from './command.ts';
import { Names } from './names.ts';
import { ANY_DEPTH, CLOSE_ARRAY, JsonScanner, OPEN_ARRAY, OPEN_OBJECT, QUOTE } from './scanner.ts';

// What a publisher has sent is read and rewrapped on its bytes. That takes a time by its size, whatever its
// shape, and keeps the publisher's numbers and escapes.

const scanner = new JsonScanner();

/** Valid JSON, with no space around it, that is passed on as it was written, and never built. */
export class RawJson {
  readonly bytes: Buffer;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  get isObject(): boolean {
    return this.bytes[0] === OPEN_OBJECT;
  }

  get isArray(): boolean {
    return this.bytes[0] === OPEN_ARRAY;
  }

  /** For what must go through `JSON.stringify`, at the cost of building it. See `jsonText`. */
  toJSON(): unknown {
    return JSON.parse(this.bytes.toString());
  }
}

/** A valid text with no space around it, as a value. An object or an array stays a `RawJson`. */
export function shallowValue(bytes: Buffer, start = 0, end = bytes.length): unknown {
  const isContainer = bytes[start] === OPEN_OBJECT || bytes[start] === OPEN_ARRAY;
  return isContainer
    ? new RawJson(bytes.subarray(start, end))
    : JSON.parse(bytes.toString('utf8', start, end));
}

/** The named members of an object, as they were written. Anything but an object has none. */
export function rawMembers<Name extends string>(json: unknown, names: readonly Name[]): Map<Name, RawJson> {
  const members = new Map<Name, RawJson>();
  if (!(json instanceof RawJson && json.isObject)) return members;
  const { bytes } = json;
  const spans = new Map<Name, [start: number, end: number]>();
  forEachNamed(bytes, new Names(names), (name, _keyStart, start, end) => {
    if (name !== undefined) spans.set(name, [start, end]);
  });
  for (const [name, span] of spans) members.set(name, new RawJson(bytes.subarray(...span)));
  return members;
}

/** The named members of an object, each as a `shallowValue`. Any may be missing, or of any type. */
export function pick<Name extends string>(json: unknown, ...names: Name[]): Partial<Record<Name, unknown>> {
  const fields: Partial<Record<Name, unknown>> = {};
  for (const [name, { bytes }] of rawMembers(json, names)) fields[name] = shallowValue(bytes);
  return fields;
}

/** An array's items, as they were written. */
export function* itemsOf(json: unknown): Generator<RawJson> {
  if (!(json instanceof RawJson && json.isArray)) return;
  const { bytes } = json;
  // Its own, since others may scan between two items.
  const items = new JsonScanner();
  items.begin(bytes, 0, bytes.length, ANY_DEPTH);
  for (let index = items.space(1); items.peek(index) !== CLOSE_ARRAY;) {
    const end = items.value(index, 0);
    yield new RawJson(bytes.subarray(index, end));
    index = afterItem(items, end);
  }
}

/** Whether a string is among `names`, or an array has one that is. */
export function namesAny({ bytes, isArray }: RawJson, names: Names): boolean {
  scanner.begin(bytes, 0, bytes.length, ANY_DEPTH);
  for (let index = isArray ? scanner.space(1) : 0; scanner.peek(index) !== CLOSE_ARRAY;) {
    scanner.sawEscape = false;
    const end = scanner.value(index, 0);
    if (bytes[index] === QUOTE && names.find(scanner, index, end) !== undefined) return true;
    if (!isArray) break;
    index = afterItem(scanner, end);
  }
  return false;
}

function afterItem(items: JsonScanner, end: number): number {
  const index = items.space(end);
  return items.peek(index) === CLOSE_ARRAY ? index : items.comma(index, CLOSE_ARRAY);
}

/** As `JSON.stringify`, for an object of our own making that may hold `RawJson`, though in no array. */
export function jsonText(fields: object): string {
  let text = '';
  for (const [name, value] of Object.entries(fields)) {
    if (value === undefined) continue;
    const json =
      value instanceof RawJson
        ? value.bytes.toString()
        : isRecord(value)
          ? jsonText(value)
          : JSON.stringify(value);
    text += `${text && ','}${JSON.stringify(name)}:${json}`;
  }
  return `{${text}}`;
}

/** An object that starts with `head`, and goes on with the members of another that `head` does not name. */
export function joinMembers(head: object, { bytes }: RawJson): string {
  const parts = [jsonText(head).slice(1, -1)];
  let [runStart, runEnd] = [0, 0];
  const endRun = (): void => {
    if (runStart > 0) parts.push(bytes.toString('utf8', runStart, runEnd));
    runStart = 0;
  };
  forEachNamed(bytes, new Names(Object.keys(head)), (name, keyStart, _start, end) => {
    if (name !== undefined) return endRun();
    runStart ||= keyStart;
    runEnd = end;
  });
  endRun();
  return `{${parts.filter(Boolean).join(',')}}`;
}
