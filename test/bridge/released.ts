import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The first release, and the last version that knew nothing of claims. */
export const RELEASES = ['da72b84', '0b659a2'];
const ROOT = fileURLToPath(new URL('../../', import.meta.url));

const missing = RELEASES.find(
  (commit) => spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).status !== 0,
);

/** Test options that skip where the released versions are not in this clone's history. */
export const needsReleased = { skip: missing !== undefined && `commit ${missing} is not in this clone` };

/** A released version in a temporary folder. It borrows this checkout's packages. */
export function checkOutReleased(commit = RELEASES[0]!): { cli: string; remove(): void } {
  const folder = mkdtempSync(join(tmpdir(), 'ringcast-released-'));
  execFileSync('git', ['archive', '--output', join(folder, 'tree.tar'), commit], { cwd: ROOT });
  execFileSync('tar', ['-xf', 'tree.tar'], { cwd: folder });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  return { cli: join(folder, 'server/cli/main.ts'), remove: () => rmSync(folder, { recursive: true }) };
}
