import { WORKLOADS } from '../workloads/index.ts';
import { capacityProjection } from './capacity.ts';
import { writeCharts } from './charts.ts';
import { mergeRuns, subjectsOf, workloadsOf, type Run } from './run.ts';
import { machineOf, methodOf, serverList, workloadTable } from './tables.ts';
import { CONTESTS, peerWins } from './targets.ts';

/** Takes the text that stands between two marks of the page, and returns what should. */
type Update = (text: string) => string;

/** The list with its lines for `names` replaced. A line belongs to the name that it begins with. */
function replaceLines(list: string, names: string[], lines: string[]): string {
  const kept = list.split('\n').filter((line) => line && !names.some((name) => line.startsWith(name)));
  return [...lines, ...kept].join('\n');
}

function winsOf(run: Run): Update {
  const contested = CONTESTS.filter(({ workload }) => subjectsOf(run, workload).length > 1);
  const lines = peerWins(run).map(({ label, winners }) => `- ${label}: ${winners.join(', ')}.`);
  return (list) =>
    replaceLines(
      list,
      contested.map(({ label }) => `- ${label}:`),
      lines,
    );
}

function serversOf({ servers }: Run): Update {
  const lines = serverList({ servers, skipped: [] }).split('\n');
  return (list) =>
    replaceLines(
      list,
      servers.map(({ name }) => `- **${name} `),
      lines,
    );
}

/** The performance page with the figures that these runs have, and its own for everything else. */
export function withFigures(page: string, runs: Run[], chartFolder: string): string {
  const run = runs.reduce(mergeRuns);
  const measured = workloadsOf(run);
  const updates = new Map<string, Update>([
    ['machine', () => machineOf(run)],
    ['wins', winsOf(run)],
    ['servers', serversOf(run)],
  ]);
  if (measured.includes('connections') && measured.includes('shards'))
    updates.set('capacity', () => capacityProjection(run));
  for (const workload of WORKLOADS.filter(({ name }) => measured.includes(name))) {
    const { name } = workload;
    const method = methodOf(runs.findLast((each) => workloadsOf(each).includes(name))!);
    const images = writeCharts(run, chartFolder, name).map(
      ({ title, file }) => `![${title}](performance/${file})`,
    );
    updates.set(name, () => [workloadTable(run, workload), method, ...images].join('\n\n'));
  }
  return page.replace(
    /(<!-- figures: ([\w-]+) -->)(.*?)(<!-- end -->)/gs,
    (whole, open, name, text, close) => {
      const update = updates.get(name);
      return update ? [open, update(text), close].join('\n\n') : whole;
    },
  );
}
