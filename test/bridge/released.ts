import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const COMMIT = 'da72b84';
const ROOT = fileURLToPath(new URL('../../', import.meta.url));

/** Test options that skip where the released version is not in this clone's history. */
export const needsReleased = {
  skip:
    spawnSync('git', ['cat-file', '-e', `${COMMIT}^{commit}`], { cwd: ROOT }).status !== 0 &&
    `commit ${COMMIT} is not in this clone`,
};

/** The released version in a temporary folder. It borrows this checkout's packages. */
export function checkOutReleased(): { cli: string; remove(): void } {
  const folder = mkdtempSync(join(tmpdir(), 'ringcast-released-'));
  execFileSync('git', ['archive', '--output', join(folder, 'tree.tar'), COMMIT], { cwd: ROOT });
  execFileSync('tar', ['-xf', 'tree.tar'], { cwd: folder });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  return { cli: join(folder, 'server/cli/main.ts'), remove: () => rmSync(folder, { recursive: true }) };
}
