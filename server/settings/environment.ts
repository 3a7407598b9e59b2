import { existsSync, readFileSync, statSync } from 'node:fs';
import { parse } from 'dotenv';
import { toUtf8 } from '../../core/text.ts';
import { SettingError } from './setting.ts';

export type Environment = Readonly<Record<string, string | undefined>>;

/** The process's environment, over `.env` in the working directory. */
export function loadEnvironment(path = '.env'): Environment {
  // Python projects often have a virtual environment of this name.
  if (!existsSync(path) || statSync(path).isDirectory()) return process.env;
  try {
    const text = toUtf8(readFileSync(path)).toString();
    const values = parse(text);
    checkLines(text, values);
    const garbled = Object.keys(values).find((name) => values[name]!.includes('\uFFFD'));
    if (garbled !== undefined)
      throw new Error(`the value of ${garbled} is not valid UTF-8; save the file as UTF-8`);
    return { ...values, ...process.env };
  } catch (error) {
    throw new SettingError(`${path}: ${(error as Error).message}`);
  }
}

/** dotenv passes over a line that it cannot read, which could leave a key or a limit unset in silence. */
function checkLines(text: string, values: Record<string, string>): void {
  const continued = new Set(
    Object.values(values).flatMap((value) =>
      value
        .split('\n')
        .slice(1)
        .map((line) => line.trim()),
    ),
  );
  for (const [index, line] of text.split(/\r\n?|\n/).entries()) {
    if (
      /^\s*(#|$|(export\s+)?[\w.-]+(\s*=|:\s))/.test(line) ||
      continued.has(line.replace(/["'`]\s*(#.*)?$/, '').trim())
    )
      continue;
    throw new Error(`line ${index + 1} is not NAME=value`);
  }
}
