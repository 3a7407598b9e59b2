import { exec } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { basename, join, matchesGlob, relative } from 'node:path';
import { promisify } from 'node:util';

/** A stage of a Dockerfile, with a folder for its file system. */
export interface Stage {
  root: string;
  workdir: string;
  env: Record<string, string>;
  /** The arguments of the instructions that only describe the image. */
  describes: Record<string, string>;
}

const DESCRIPTIVE = ['USER', 'EXPOSE', 'VOLUME', 'HEALTHCHECK', 'ENTRYPOINT', 'CMD'];

/** Follows a Dockerfile without Docker, and returns its last stage. This machine stands in for the base image. */
export async function buildInFolder(context: string, folder: string, environment: object): Promise<Stage> {
  const stages = new Map<string, Stage>();
  let stage!: Stage;
  for (const line of linesOf(join(context, 'Dockerfile'))) {
    const [instruction, ...words] = line.split(/\s+/);
    const rest = line.slice(instruction.length).trim();
    if (instruction === 'FROM') {
      const root = join(folder, String(stages.size));
      stages.set(words[2] ?? '', (stage = { root, workdir: root, env: {}, describes: {} }));
    } else if (instruction === 'WORKDIR') {
      mkdirSync((stage.workdir = join(stage.root, rest)), { recursive: true });
    } else if (instruction === 'ENV') {
      Object.assign(stage.env, Object.fromEntries(words.map((word) => word.split('='))));
    } else if (instruction === 'COPY') {
      const from = words[0].startsWith('--from=') ? stages.get(words.shift()!.slice(7))!.root : undefined;
      copy(from ?? context, from ? [] : linesOf(join(context, '.dockerignore')), words, stage.workdir);
    } else if (instruction === 'RUN') {
      await promisify(exec)(rest, { cwd: stage.workdir, env: { ...environment, ...stage.env } });
    } else if (DESCRIPTIVE.includes(instruction)) {
      stage.describes[instruction] = rest;
    } else {
      throw new Error(`This stand-in for Docker does not know ${instruction}`);
    }
  }
  return stage;
}

function linesOf(path: string): string[] {
  const lines = readFileSync(path, 'utf8')
    .replace(/\\\r?\n/g, ' ')
    .split('\n');
  return lines.map((line) => line.trim()).filter((line) => line !== '' && !line.startsWith('#'));
}

function copy(from: string, ignored: string[], paths: string[], workdir: string): void {
  const filter = (path: string) => !ignored.some((glob) => matchesGlob(relative(from, path), glob));
  const target = paths.at(-1)!;
  for (const source of paths.slice(0, -1).map((path) => join(from, path))) {
    const name = target.endsWith('/') && statSync(source).isFile() ? basename(source) : '';
    cpSync(source, join(workdir, target, name), { recursive: true, verbatimSymlinks: true, filter });
  }
}
