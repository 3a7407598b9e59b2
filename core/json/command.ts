import { RingcastError } from '../errors.ts';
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
  const isObject = forEachMember(bytes, maxDepth, start, end, (name, from, to) => {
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

/**
 * As `JSON.parse` for a valid text, but the dense members of an object are built only once they are read, and
 * so for `levels` of objects.
 */
export function parseLazily(bytes: Buffer, levels: number): unknown {
  if (levels === 0 || bytes.length <= NEVER_DENSE_BYTES || bytes[0] !== OPEN_OBJECT)
    return JSON.parse(bytes.toString());
  const members = {};
  forEachMember(bytes, ANY_DEPTH, 0, bytes.length, (name, from, to) => {
    let built: unknown;
    const access =
      surplusIn(to - from) > SPARE_CONTAINERS
        ? { get: () => (built ??= parseLazily(bytes.subarray(from, to), levels - 1)) }
        : { value: JSON.parse(bytes.toString('utf8', from, to)) as unknown };
    Object.defineProperty(members, name, { ...access, enumerable: true, configurable: true });
  });
  return members;
}

/** What to charge for keeping a valid text as a value: its size, and more if it is dense. */
export function parsedBytesOf(bytes: Buffer): number {
  return bytes.length + surplusOf(bytes, 0, bytes.length) * CONTAINER_HEAP_BYTES;
}

/** Validates a text, and gives each member's name and where its value lies. False if the text is no object. */
export function forEachMember(
  bytes: Buffer,
  maxDepth: number,
  start: number,
  end: number,
  visit: (name: string, start: number, end: number) => void,
): boolean {
  scanner.begin(bytes, start, end, maxDepth);
  let index = scanner.space(start);
  if (scanner.peek(index) !== OPEN_OBJECT) {
    scanner.finish(scanner.value(index, 0));
    return false;
  }
  index = scanner.space(index + 1);
  for (let hasMore = scanner.peek(index) !== CLOSE_OBJECT; hasMore;) {
    const keyEnd = scanner.string(index);
    const from = scanner.colon(keyEnd);
    scanner.containerCount = 0;
    const to = scanner.value(from, 1);
    visit(JSON.parse(bytes.toString('utf8', index, keyEnd)) as string, from, to);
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
