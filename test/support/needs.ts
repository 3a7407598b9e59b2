import { accessSync, constants, existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The full path of a program on the PATH, if it is there. */
export function findProgram(name: string): string | undefined {
  for (const folder of [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']) {
    try {
      accessSync(join(folder, name), constants.X_OK);
      return join(folder, name);
    } catch {
      continue;
    }
  }
  return undefined;
}

/** Test options that skip where one of the programs is missing. In CI that is a failure instead. */
export function needs(...programs: string[]): { skip: string | false } {
  const missing = programs.find((name) => !findProgram(name));
  if (missing && process.env.CI)
    throw new Error(`${missing} is not installed, and CI may not skip its tests`);
  return { skip: missing ? `${missing} is not installed` : false };
}

/** A folder of third-party samples, kept beside the checkout, and the test options that skip without it. */
export function samples(name: string): { path: string; skip: string | false } {
  const path = fileURLToPath(new URL(`../../../shared/${name}`, import.meta.url));
  return { path, skip: existsSync(path) ? false : `../shared/${name} is absent` };
}
