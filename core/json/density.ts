import { RingcastError } from '../errors.ts';
import { BACKSLASH, OPEN_ARRAY, OPEN_OBJECT, QUOTE } from './scanner.ts';

// Parsing costs by the objects that it builds: a megabyte of `{}` takes 20 MB of heap, and a tenth of a second.

/** The densest command that makes sense, a `resume` of many topics, has one in no fewer bytes than this. */
const BYTES_PER_CONTAINER = 24;
/** Any text may have so many objects and arrays besides. */
export const SPARE_CONTAINERS = 4096;
/** No shorter text can have more. */
export const NEVER_DENSE_BYTES = SPARE_CONTAINERS * 2;

/** How many more objects and arrays a JSON text has than its size accounts for. */
export function surplusContainers(bytes: Buffer, start: number, end: number): number {
  let count = 0;
  let inString = false;
  for (let index = start; index < end; index++) {
    const byte = bytes[index];
    if (byte === QUOTE) inString = !inString;
    else if (byte === BACKSLASH) index++;
    else if (!inString && (byte === OPEN_OBJECT || byte === OPEN_ARRAY)) count++;
  }
  return Math.max(0, count - Math.floor((end - start) / BYTES_PER_CONTAINER));
}

export function tooDense(name: string): RingcastError {
  return new RingcastError('message_too_large', `${JSON.stringify(name)} has too many objects and arrays`);
}

/** Parses one value that the server itself must understand. */
export function parseSparse(name: string, bytes: Buffer, start = 0, end = bytes.length): unknown {
  if (end - start > NEVER_DENSE_BYTES && surplusContainers(bytes, start, end) > SPARE_CONTAINERS)
    throw tooDense(name);
  return JSON.parse(bytes.toString('utf8', start, end));
}
