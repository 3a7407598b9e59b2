import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { samples } from '../../support/needs.ts';

export const recorded = samples('provider-streams');

/** Each recorded provider response, with what it must give. */
export function recordedBodies(): { name: string; body: Buffer; expected: any }[] {
  const all = JSON.parse(readFileSync(join(recorded.path, 'expected.json'), 'utf8'));
  return Object.keys(all).map((name) => ({
    name,
    body: readFileSync(join(recorded.path, name)),
    expected: all[name],
  }));
}
