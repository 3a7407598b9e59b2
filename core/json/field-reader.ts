import { internText, spells } from '../bytes/intern.ts';
import { RingcastError } from '../errors.ts';
import { parseSparse } from './command.ts';
import {
  ANY_DEPTH,
  BACKSLASH,
  CLOSE_ARRAY,
  CLOSE_OBJECT,
  JsonScanner,
  OPEN_ARRAY,
  OPEN_OBJECT,
  QUOTE,
} from './scanner.ts';

export { ANY_DEPTH };

const scanner = new JsonScanner();

/** One named member of the object that its `FieldReader` read last. */
export class Field {
  readonly name: string;
  bytes: Buffer = scanner.bytes;
  /** -1 when the member is absent. */
  start = -1;
  end = 0;
  hasEscape = false;
  hasLineBreak = false;

  constructor(name: string) {
    this.name = name;
  }

  get present(): boolean {
    return this.start >= 0;
  }

  get isString(): boolean {
    return this.start >= 0 && this.bytes[this.start] === QUOTE;
  }

  /** The value if it is a string. For names and ids, which repeat. */
  text(): string | undefined {
    if (!this.isString) return undefined;
    return this.hasEscape ? (this.value() as string) : internText(this.bytes, this.start + 1, this.end - 1);
  }

  value(): unknown {
    return this.present ? parseSparse(this.name, this.bytes, this.start, this.end) : undefined;
  }

  /** The value if it is written as up to 15 plain digits, else -1. */
  count(): number {
    if (!this.present || this.end - this.start > 15) return -1;
    let value = 0;
    for (let index = this.start; index < this.end; index++) {
      const digit = this.bytes[index]! - 0x30;
      if (digit < 0 || digit > 9) return -1;
      value = value * 10 + digit;
    }
    return value;
  }

  /** The value's own bytes, on one line so that it fits an SSE field. */
  raw(): Buffer {
    const raw = this.bytes.subarray(this.start, this.end);
    return this.hasLineBreak ? withoutSpace(raw) : raw;
  }
}

/** Validates a JSON object and finds the members that it was told to look for. Reusable; allocates nothing. */
export class FieldReader<Name extends string> {
  readonly fields: Readonly<Record<Name, Field>>;
  readonly #list: Field[];

  constructor(...names: Name[]) {
    this.#list = names.map((name) => new Field(name));
    this.fields = Object.fromEntries(this.#list.map((field) => [field.name, field])) as Record<Name, Field>;
  }

  /** `maxDepth` bounds the nesting of each member. False if the text is valid JSON but no object. */
  read(bytes: Buffer, maxDepth: number, start = 0, end = bytes.length): boolean {
    const list = this.#list;
    for (let index = 0; index < list.length; index++) list[index]!.start = -1;
    scanner.begin(bytes, start, end, maxDepth);
    let index = scanner.space(start);
    if (scanner.peek(index) !== OPEN_OBJECT) {
      scanner.finish(scanner.value(index, 0));
      return false;
    }
    index = scanner.space(index + 1);
    if (scanner.peek(index) !== CLOSE_OBJECT) {
      for (;;) {
        index = scanner.space(this.#member(bytes, index));
        if (scanner.peek(index) === CLOSE_OBJECT) break;
        index = scanner.comma(index, CLOSE_OBJECT);
      }
    }
    scanner.finish(index + 1);
    return true;
  }

  /** As `read`, for input that must be an object. `what` names it in the error. */
  readObject(what: string, bytes: Buffer, maxDepth: number, start = 0, end = bytes.length): void {
    if (!this.read(bytes, maxDepth, start, end)) {
      throw new RingcastError('invalid_message', `${what} must be a JSON object`);
    }
  }

  #member(bytes: Buffer, keyStart: number): number {
    scanner.sawEscape = false;
    const keyEnd = scanner.string(keyStart);
    const field = scanner.sawEscape
      ? this.#findEscaped(bytes, keyStart, keyEnd)
      : this.#find(bytes, keyStart, keyEnd);
    const start = scanner.colon(keyEnd);
    scanner.sawEscape = scanner.sawLineBreak = false;
    const end = scanner.value(start, 0);
    if (field !== undefined) {
      field.bytes = bytes;
      field.start = start;
      field.end = end;
      field.hasEscape = scanner.sawEscape;
      field.hasLineBreak = scanner.sawLineBreak;
    }
    return end;
  }

  #find(bytes: Buffer, keyStart: number, keyEnd: number): Field | undefined {
    const list = this.#list;
    for (let index = 0; index < list.length; index++) {
      if (spells(list[index]!.name, bytes, keyStart + 1, keyEnd - 1)) return list[index];
    }
    return undefined;
  }

  #findEscaped(bytes: Buffer, keyStart: number, keyEnd: number): Field | undefined {
    const key: unknown = JSON.parse(bytes.toString('utf8', keyStart, keyEnd));
    return this.#list.find((field) => field.name === key);
  }
}

/** The bytes of a field's first `limit` items, or `undefined` if it is no array. */
export function arrayItems(field: Field, limit: number): Buffer[] | undefined {
  if (!field.present || field.bytes[field.start] !== OPEN_ARRAY) return undefined;
  const items: Buffer[] = [];
  scanner.begin(field.bytes, field.start, field.end, ANY_DEPTH);
  let index = scanner.space(field.start + 1);
  while (scanner.peek(index) !== CLOSE_ARRAY && items.length < limit) {
    const end = scanner.value(index, 0);
    items.push(field.bytes.subarray(index, end));
    index = scanner.space(end);
    if (scanner.peek(index) !== CLOSE_ARRAY) index = scanner.comma(index, CLOSE_ARRAY);
  }
  return items;
}

/** The members and items of a valid text, at all depths. */
export function countItems(bytes: Buffer): number {
  scanner.begin(bytes, 0, bytes.length, ANY_DEPTH);
  scanner.value(scanner.space(0), 0);
  return scanner.itemCount;
}

/** Validates any JSON text, and returns it on one line. */
export function checkedJson(bytes: Buffer, maxDepth: number): Buffer {
  scanner.begin(bytes, 0, bytes.length, maxDepth);
  scanner.sawLineBreak = false;
  scanner.finish(scanner.value(scanner.space(0), 0));
  return scanner.sawLineBreak ? withoutSpace(bytes) : bytes;
}

function withoutSpace(json: Buffer): Buffer {
  const compact = Buffer.allocUnsafe(json.length);
  let length = 0;
  let inString = false;
  for (let index = 0; index < json.length; index++) {
    const byte = json[index]!;
    if (!inString && byte <= 0x20) continue;
    compact[length++] = byte;
    if (byte === BACKSLASH) compact[length++] = json[++index]!;
    else if (byte === QUOTE) inString = !inString;
  }
  return compact.subarray(0, length);
}
