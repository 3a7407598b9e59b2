import { RingcastError } from '../errors.ts';
import { NEVER_DENSE_BYTES, parseSparse, SPARE_CONTAINERS, surplusContainers } from './density.ts';
import { ANY_DEPTH } from './field-reader.ts';
import { CLOSE_OBJECT, JsonScanner, OPEN_OBJECT } from './scanner.ts';

/** Stands for a member that is too dense to be built. It fits no type, so only one that nobody reads may be. */
export const UNBUILT = Symbol('unbuilt');
/** No command knows more than a few. */
const MAX_MEMBERS = 2048;

const scanner = new JsonScanner();

/** As `JSON.parse`, for a client's frame or body, at a cost that the shape of its members cannot raise. */
export function parseCommand(bytes: Buffer, start = 0, end = bytes.length): unknown {
  if (end - start <= NEVER_DENSE_BYTES) return JSON.parse(bytes.toString('utf8', start, end));
  const members: [string, unknown][] = [];
  let spare = SPARE_CONTAINERS;
  const isObject = forEachMember(bytes, start, end, (name, from, to) => {
    if (members.length === MAX_MEMBERS)
      throw new RingcastError('message_too_large', `A frame or body may have ${MAX_MEMBERS} fields`);
    const surplus = surplusContainers(bytes, from, to);
    if (surplus > spare) return void members.push([name, UNBUILT]);
    spare -= surplus;
    members.push([name, JSON.parse(bytes.toString('utf8', from, to))]);
  });
  return isObject ? Object.fromEntries(members) : parseSparse('The JSON', bytes, start, end);
}

/** Gives each member's name, and where its value lies. False if the text is no object. */
export function forEachMember(
  bytes: Buffer,
  start: number,
  end: number,
  visit: (name: string, start: number, end: number) => void,
): boolean {
  scanner.begin(bytes, start, end, ANY_DEPTH);
  let index = scanner.space(start);
  if (scanner.peek(index) !== OPEN_OBJECT) return false;
  index = scanner.space(index + 1);
  for (let hasMore = scanner.peek(index) !== CLOSE_OBJECT; hasMore;) {
    const keyEnd = scanner.string(index);
    const from = scanner.colon(keyEnd);
    const to = scanner.value(from, 0);
    visit(JSON.parse(bytes.toString('utf8', index, keyEnd)) as string, from, to);
    index = scanner.space(to);
    hasMore = scanner.peek(index) !== CLOSE_OBJECT;
    if (hasMore) index = scanner.comma(index, CLOSE_OBJECT);
  }
  scanner.finish(index + 1);
  return true;
}
