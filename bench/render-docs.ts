import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { format, resolveConfig } from 'prettier';
import { capacityProjection } from './report/capacity.ts';
import { writeCharts } from './report/charts.ts';
import { mergeRuns, type Run } from './report/run.ts';
import { conditions, serverList, verdictTable, winList, workloadTable } from './report/tables.ts';
import { verdicts } from './report/targets.ts';
import { WORKLOADS } from './workloads/index.ts';

const PAGE = fileURLToPath(new URL('../docs/performance.md', import.meta.url));
const CHARTS = fileURLToPath(new URL('../docs/performance/', import.meta.url));
const LAST_RUN = fileURLToPath(new URL('out/run.json', import.meta.url));

const program = new Command('npm run bench:docs --')
  .description('Replaces the figures in docs/performance.md with those of a run.')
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
// The page states one machine and one method for all its figures.
if (new Set(runs.map(({ machine, method }) => JSON.stringify([machine, method]))).size > 1)
  program.error('error: these runs differ in machine, or in flags other than --workloads and --servers');
const run = runs.reduce(mergeRuns);
const charts = writeCharts(run, CHARTS);
const figures = new Map([
  ['conditions', conditions(run)],
  ['targets', verdictTable(verdicts(run))],
  ['wins', winList(run)],
  ['servers', serverList(run)],
  ['capacity', capacityProjection(run)],
]);
for (const workload of WORKLOADS) {
  const images = charts
    .filter((chart) => chart.workload === workload.name)
    .map(({ title, file }) => `![${title}](performance/${file})`);
  figures.set(workload.name, [workloadTable(run, workload), ...images].join('\n\n'));
}
const page = readFileSync(PAGE, 'utf8').replace(
  /(<!-- figures: (\w+) -->).*?(<!-- end -->)/gs,
  (_, open, name, close) =>
    [
      open,
      figures.get(name) ?? program.error(`error: the page asks for unknown figures "${name}"`),
      close,
    ].join('\n\n'),
);
writeFileSync(PAGE, await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE }));
console.log(`Wrote docs/performance.md and ${charts.length} charts.`);
