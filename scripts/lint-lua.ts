// Runs luacheck on the Redis script as Redis gets it, in one piece, and reports by file and line.
import { spawnSync } from 'node:child_process';
import { SCRIPT, SOURCES } from '../redis/script/index.ts';

const places = SOURCES.flatMap(({ file, text }) =>
  text
    .trimEnd()
    .split('\n')
    .map((_line, index) => `redis/script/${file}:${index + 1}`),
);
const { error, status, stdout, stderr } = spawnSync('luacheck', ['--formatter', 'plain', '--codes', '-'], {
  cwd: new URL('..', import.meta.url),
  input: SCRIPT,
  encoding: 'utf8',
});
if (error) throw new Error("luacheck could not be run: Debian's package is lua-check", { cause: error });
process.stdout.write(stdout.replace(/^stdin:(\d+)/gm, (_place, line: string) => places[Number(line) - 1]!));
process.stderr.write(stderr);
process.exitCode = status ?? 1;
