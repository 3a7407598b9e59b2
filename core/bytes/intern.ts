const SLOTS = 1 << 16;
const MAX_INTERNED_BYTES = 128;
const table = new Array<string>(SLOTS).fill('');

/**
 * Decodes UTF-8, reusing the string of an earlier call where it can. Topics and types repeat, and a
 * hit saves both the decoding and the hashing of a new string in the Maps that it is looked up in.
 */
export function internText(bytes: Buffer, start: number, end: number): string {
  const length = end - start;
  if (length > MAX_INTERNED_BYTES) return bytes.toString('utf8', start, end);
  let hash = 0;
  let allBits = 0;
  for (let index = start; index < end; index++) {
    const byte = bytes[index]!;
    hash = nextHash(hash, byte);
    allBits |= byte;
  }
  if (allBits > 0x7f) return bytes.toString('utf8', start, end);

  const slot = Math.imul(hash, 0x9e3779b1) >>> 16;
  // Two neighbouring slots, so that two busy names with one hash do not evict each other.
  if (spells(table[slot]!, bytes, start, end)) return table[slot]!;
  if (spells(table[slot ^ 1]!, bytes, start, end)) return table[slot ^ 1]!;
  table[slot ^ 1] = table[slot]!;
  return (table[slot] = bytes.toString('latin1', start, end));
}

export function nextHash(hash: number, byte: number): number {
  return (Math.imul(hash, 31) + byte) | 0;
}

/** For an ASCII name, the same as `nextHash` makes of its bytes, starting from 0. */
export function hashName(name: string): number {
  let hash = 0;
  for (let index = 0; index < name.length; index++) hash = nextHash(hash, name.charCodeAt(index));
  return hash;
}

/** Whether the bytes are these characters, one for one. */
export function spells(text: string, bytes: Buffer, start: number, end: number): boolean {
  if (text.length !== end - start) return false;
  for (let index = 0; index < text.length; index++) {
    if (text.charCodeAt(index) !== bytes[start + index]) return false;
  }
  return true;
}
