import { WORKLOADS } from '../workloads/index.ts';
import type { Run } from './run.ts';
import { machineOf, methodOf, serverList, verdictTable, workloadTable } from './tables.ts';
import { verdicts } from './targets.ts';

/** The report of one run, in Markdown, with only what it measured or tried to. */
export function summary(run: Run): string {
  const tried = new Set([...run.samples, ...run.problems].map(({ workload }) => workload));
  const judged = verdicts(run).filter(({ outcome }) => outcome !== 'not measured');
  const sections = [
    `## Servers\n\n${serverList(run)}\n\n${machineOf(run)} ${methodOf(run)}`,
    ...WORKLOADS.filter(({ name }) => tried.has(name)).map(
      (workload) => `## ${workload.title}\n\n${workloadTable(run, workload)}`,
    ),
    ...(judged.length > 0 ? [`## Targets\n\n${verdictTable(judged)}`] : []),
  ];
  return sections.join('\n\n') + '\n';
}
