import type { Random } from '../support/random.ts';

const TELLING_BYTES = Buffer.from(
  '{}[]",:\\/-+.0123456789eEu\r\n\t tfn\x00\x7f\x80\xbf\xc3\xe2\xed\xf0\xff',
  'latin1',
);

/** A few random edits: bytes changed, added, dropped and repeated, or the end cut off. */
export function mutate(random: Random, sample: Buffer): Buffer {
  let bytes = [...sample];
  for (let edits = random.below(4); edits > 0; edits--) {
    const at = random.below(bytes.length + 1);
    const byte = random.chance(0.8) ? TELLING_BYTES[random.below(TELLING_BYTES.length)] : random.below(256);
    bytes = random.pick([
      () => bytes.toSpliced(at, 1, byte),
      () => bytes.toSpliced(at, 0, byte),
      () => bytes.toSpliced(at, 1 + random.below(4)),
      () => bytes.toSpliced(at, 0, ...bytes.slice(random.below(bytes.length)).slice(0, 12)),
      () => (random.chance(0.3) ? bytes.slice(0, at) : bytes),
    ])();
  }
  return Buffer.from(bytes);
}
