import { forEachMember } from '../../core/json/command.ts';
import { ANY_DEPTH } from '../../core/json/scanner.ts';

/** An object's members, each as JSON text. Rewrapping them keeps the publisher's numbers and escapes. */
export type Members = Map<string, string>;

/** Absent if the JSON is no object. */
export function membersOf(json: Buffer): Members | undefined {
  const members: Members = new Map();
  const add = (name: string, start: number, end: number): void =>
    void members.set(name, json.toString('utf8', start, end));
  return forEachMember(json, ANY_DEPTH, 0, json.length, add) ? members : undefined;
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
