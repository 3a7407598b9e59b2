import { dataBytesOf } from '../../core/envelope.ts';
import { pick, RawJson } from '../../core/json/members.ts';
import type { Message } from '../../core/message.ts';

export function dataOf(message: Message): RawJson {
  return new RawJson(dataBytesOf(message));
}

/** The named fields of a message's `data`, of which any may be missing or of any type. See `pick`. */
export function fieldsOf<Name extends string>(
  message: Message,
  ...names: Name[]
): Partial<Record<Name, unknown>> {
  return pick(dataOf(message), ...names);
}
