import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { format, resolveConfig } from 'prettier';
import { withFigures } from './report/page.ts';
import { workloadsOf, type Run } from './report/run.ts';

const PAGE = fileURLToPath(new URL('../docs/performance.md', import.meta.url));
const CHARTS = fileURLToPath(new URL('../docs/performance/', import.meta.url));
const LAST_RUN = fileURLToPath(new URL('out/run.json', import.meta.url));

const program = new Command('npm run bench:docs --')
  .description(
    'Replaces the figures in docs/performance.md of the workloads that were run, and leaves the rest.',
  )
  .argument('[runs...]', 'run.json files; a later one replaces what it measured again', [LAST_RUN])
  .parse();

function readRun(path: string): Run {
  try {
    const run = JSON.parse(readFileSync(path, 'utf8')) as Run;
    if (!Array.isArray(run.samples)) throw new Error('it has no samples');
    return run;
  } catch (error) {
    return program.error(`error: cannot read a run from ${path}: ${(error as Error).message}`);
  }
}

const runs = (program.processedArgs[0] as string[]).map(readRun);
// The page states one machine for all its figures.
if (new Set(runs.map(({ machine }) => JSON.stringify(machine))).size > 1)
  program.error('error: these runs differ in machine');
const page = withFigures(readFileSync(PAGE, 'utf8'), runs, CHARTS);
writeFileSync(PAGE, await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE }));
console.log(`Updated docs/performance.md: ${[...new Set(runs.flatMap(workloadsOf))].join(', ')}.`);
