/** From this length, making a view of 64-bit words pays for itself. */
const LONG_BYTES = 1024;
const longMask = new BigInt64Array(1);
const longMaskBytes = new Uint8Array(longMask.buffer);

/**
 * Unmasks a payload where it lies. The mask is the four bytes before `start`. Returns true only if all are
 * ASCII, which saves most text frames a pass of their own to check their UTF-8.
 */
export function unmask(view: DataView, start: number, end: number): boolean {
  if (end - start >= LONG_BYTES) return unmaskLong(view, start, end);
  let mask = view.getInt32(start - 4, true);
  let index = start;
  let bits = 0;
  for (; index + 4 <= end; index += 4) {
    const word = view.getInt32(index, true) ^ mask;
    view.setInt32(index, word, true);
    bits |= word;
  }
  for (; index < end; index++, mask >>= 8) {
    const byte = (view.getUint8(index) ^ mask) & 0xff;
    view.setUint8(index, byte);
    bits |= byte;
  }
  return (bits & 0x80808080) === 0;
}

/** Three times as fast, which counts where a token comes in 330 bytes. It does not look for ASCII. */
function unmaskLong(view: DataView, start: number, end: number): false {
  const maskAt = (index: number): number => view.getUint8(start - 4 + ((index - start) & 3));
  const first = start + (-(view.byteOffset + start) & 7);
  const words = new BigInt64Array(view.buffer, view.byteOffset + first, (end - first) >> 3);
  for (let index = 0; index < 8; index++) longMaskBytes[index] = maskAt(first + index);
  xorWords(words, longMask[0]!);
  for (let index = start; index < first; index++) view.setUint8(index, view.getUint8(index) ^ maskAt(index));
  for (let index = first + words.byteLength; index < end; index++)
    view.setUint8(index, view.getUint8(index) ^ maskAt(index));
  return false;
}

function xorWords(words: BigInt64Array, mask: bigint): void {
  for (let index = 0; index < words.length; index++) words[index]! ^= mask;
}
