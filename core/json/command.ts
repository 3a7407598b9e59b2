import { RingcastError } from '../errors.ts';
import type { Names } from './names.ts';
import { ANY_DEPTH, CLOSE_OBJECT, JsonScanner, OPEN_OBJECT } from './scanner.ts';

// Parsing costs by the objects that it builds: a megabyte of `{}` takes 20 MB of heap, and a tenth of a second.

/** Stands for a member that is too dense to be built. It fits no type, so only one that nobody reads may be. */
export const UNBUILT = Symbol('unbuilt');
/** The densest command that makes sense, a `resume` of many topics, has an object or array in no fewer bytes. */
const BYTES_PER_CONTAINER = 24;
/** Any text may have so many besides. */
const SPARE_CONTAINERS = 4096;
const NEVER_DENSE_BYTES = SPARE_CONTAINERS * 2;
const CONTAINER_HEAP_BYTES = 64;
const ITEM_HEAP_BYTES = 32;
/** No command knows more than a few. */
const MAX_MEMBERS = 2048;

const scanner = new JsonScanner();

export function tooDense(name: string): RingcastError {
  return new RingcastError('message_too_large', `${JSON.stringify(name)} has too many objects and arrays`);
}

/** As `JSON.parse`, for a valid frame or body, at a cost that the shape of its members cannot raise. */
export function parseCommand(bytes: Buffer, start = 0, end = bytes.length): unknown {
  if (end - start <= NEVER_DENSE_BYTES) return JSON.parse(bytes.toString('utf8', start, end));
  return parseMembers(bytes, ANY_DEPTH, start, end) ?? parseSparse('The JSON', bytes, start, end);
}

/** The same for a text that is not validated yet. Absent if that is valid, but no object. */
export function parseMembers(
  bytes: Buffer,
  maxDepth: number,
  start = 0,
  end = bytes.length,
): Record<string, unknown> | undefined {
  const members: [string, unknown][] = [];
  let spare = SPARE_CONTAINERS;
  const isObject = forEachMember(bytes, maxDepth, start, end, (keyStart, keyEnd, from, to) => {
    const name = JSON.parse(bytes.toString('utf8', keyStart, keyEnd)) as string;
    if (members.length === MAX_MEMBERS)
      throw new RingcastError('message_too_large', `A frame or body may have ${MAX_MEMBERS} fields`);
    const surplus = surplusIn(to - from);
    if (surplus > spare) return void members.push([name, UNBUILT]);
    spare -= surplus;
    members.push([name, JSON.parse(bytes.toString('utf8', from, to))]);
  });
  return isObject ? Object.fromEntries(members) : undefined;
}

/** Parses one valid value that the server itself must understand, or throws. */
export function parseSparse(name: string, bytes: Buffer, start = 0, end = bytes.length): unknown {
  if (end - start > NEVER_DENSE_BYTES && surplusOf(bytes, start, end) > SPARE_CONTAINERS)
    throw tooDense(name);
  return JSON.parse(bytes.toString('utf8', start, end));
}

/** What to charge for keeping a valid text as a value: its size, and more if it is dense in objects or in members. */
export function parsedBytesOf(bytes: Buffer): number {
  const containers = surplusOf(bytes, 0, bytes.length);
  const items = Math.max(0, scanner.itemCount - Math.floor(bytes.length / BYTES_PER_CONTAINER));
  return bytes.length + containers * CONTAINER_HEAP_BYTES + items * ITEM_HEAP_BYTES;
}

/** Gives where each member of a valid object lies, and its name if that is among `names`. */
export function forEachNamed<Name extends string>(
  bytes: Buffer,
  names: Names<Name>,
  visit: (name: Name | undefined, keyStart: number, start: number, end: number) => void,
): void {
  forEachMember(bytes, ANY_DEPTH, 0, bytes.length, (keyStart, keyEnd, start, end) =>
    visit(names.find(scanner, keyStart, keyEnd), keyStart, start, end),
  );
}

/** Validates a text, and gives where each member lies, with `sawEscape` as its name left it. False for no object. */
function forEachMember(
  bytes: Buffer,
  maxDepth: number,
  start: number,
  end: number,
  visit: (keyStart: number, keyEnd: number, start: number, end: number) => void,
): boolean {
  scanner.begin(bytes, start, end, maxDepth);
  let index = scanner.space(start);
  if (scanner.peek(index) !== OPEN_OBJECT) {
    scanner.finish(scanner.value(index, 0));
    return false;
  }
  index = scanner.space(index + 1);
  for (let hasMore = scanner.peek(index) !== CLOSE_OBJECT; hasMore;) {
    scanner.sawEscape = false;
    const keyEnd = scanner.string(index);
    const { sawEscape } = scanner;
    const from = scanner.colon(keyEnd);
    scanner.containerCount = 0;
    const to = scanner.value(from, 1);
    scanner.sawEscape = sawEscape;
    visit(index, keyEnd, from, to);
    index = scanner.space(to);
    hasMore = scanner.peek(index) !== CLOSE_OBJECT;
    if (hasMore) index = scanner.comma(index, CLOSE_OBJECT);
  }
  scanner.finish(index + 1);
  return true;
}

function surplusOf(bytes: Buffer, start: number, end: number): number {
  scanner.begin(bytes, start, end, ANY_DEPTH);
  scanner.value(scanner.space(start), 0);
  return surplusIn(end - start);
}

/** How many more objects and arrays the value that was scanned last has than its size accounts for. */
function surplusIn(sizeBytes: number): number {
  return Math.max(0, scanner.containerCount - Math.floor(sizeBytes / BYTES_PER_CONTAINER));
}
