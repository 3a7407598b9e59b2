import { ANY_DEPTH } from '../../core/json/field-reader.ts';
import { CLOSE_OBJECT, JsonScanner, OPEN_OBJECT } from '../../core/json/scanner.ts';

const scanner = new JsonScanner();

/** An object's members, each as JSON text. Rewrapping them keeps the publisher's numbers and escapes. */
export type Members = Map<string, string>;

/** Absent if the JSON is no object. */
export function membersOf(json: Buffer): Members | undefined {
  scanner.begin(json, 0, json.length, ANY_DEPTH);
  let index = scanner.space(0);
  if (scanner.peek(index) !== OPEN_OBJECT) return undefined;
  const members: Members = new Map();
  for (index = scanner.space(index + 1); scanner.peek(index) !== CLOSE_OBJECT;) {
    const keyEnd = scanner.string(index);
    const start = scanner.colon(keyEnd);
    const end = scanner.value(start, 0);
    members.set(
      JSON.parse(json.toString('utf8', index, keyEnd)) as string,
      json.toString('utf8', start, end),
    );
    index = scanner.space(end);
    if (scanner.peek(index) !== CLOSE_OBJECT) index = scanner.comma(index, CLOSE_OBJECT);
  }
  return members;
}

/** Writes an object that starts with `head`, and goes on with the members that `head` does not have. */
export function joinMembers(
  head: Readonly<Record<string, unknown>>,
  members: Iterable<readonly [string, string]>,
): string {
  const rest = [...members].filter(([name]) => !Object.hasOwn(head, name));
  const parts = [
    JSON.stringify(head).slice(1, -1),
    ...rest.map(([name, json]) => `${JSON.stringify(name)}:${json}`),
  ];
  return `{${parts.filter(Boolean).join(',')}}`;
}
