import type { Column, Workload } from '../workloads/workload.ts';
import { percent, short, table } from './format.ts';
import { figureOf, subjectsOf, type Run } from './run.ts';
import type { Verdict } from './targets.ts';

/** Above this, pauses of the whole machine begin to decide which steps pass. */
const NOTABLE_STOLEN_SHARE = 0.01;

function cell(
  run: Run,
  workload: string,
  subject: string,
  { metric, spread, format = short }: Column,
): string {
  const figure = figureOf(run, workload, subject, metric);
  if (!figure) return '–';
  const isBest =
    metric === 'bestRate' || (metric === 'answers' && figureOf(run, workload, subject, 'bestRate'));
  const floor = isBest && figure.generatorLimited ? '≥ ' : '';
  const range = spread && figure.repeats > 1 ? ` (${format(figure.min)}–${format(figure.max)})` : '';
  return floor + format(figure.median) + range;
}

/** A workload's medians, with notes on what limited or broke them. */
export function workloadTable(run: Run, { name, columns }: Workload): string {
  const subjects = subjectsOf(run, name);
  const searched = subjects.some((subject) => figureOf(run, name, subject, 'bestRate'));
  const shown = columns.map((column) =>
    column.metric === 'bestRate' && !searched ? { metric: 'rate', label: 'Fixed deliveries/s' } : column,
  );
  const rows = subjects.map((subject) => [
    subject,
    ...shown.map((column) => cell(run, name, subject, column)),
  ]);
  const limited = subjects.filter(
    (subject) => figureOf(run, name, subject, shown[0]!.metric)?.generatorLimited,
  );
  const stolen = Math.max(
    ...subjects.map((subject) => figureOf(run, name, subject, 'stolenShare')?.median ?? 0),
  );
  const failures = run.problems.filter(({ workload }) => workload === name);
  return [
    rows.length > 0 ? table(['', ...shown.map(({ label }) => label)], rows) : 'Not measured.',
    ...(limited.length > 0 ? [`The generator was the limit for: ${limited.join('; ')}.`] : []),
    ...(stolen > NOTABLE_STOLEN_SHARE
      ? [`Other virtual machines took up to ${percent(stolen)} of the CPU time.`]
      : []),
    ...new Set(failures.map(({ subject, text }) => `${subject} failed: ${text}`)),
  ].join('\n\n');
}

export function verdictTable(verdicts: Verdict[]): string {
  return table(
    ['Target', 'Measured', 'Verdict'],
    verdicts.map(({ target, measured, outcome, note }) => [
      target,
      measured,
      note ? `${outcome}: ${note}` : outcome,
    ]),
  );
}

export function serverList({ servers, skipped }: Pick<Run, 'servers' | 'skipped'>): string {
  return [
    ...servers.map(({ name, version, perMessage }) => `- **${name} ${version}.** ${perMessage}`),
    ...skipped.map(({ name, reason }) => `- **${name}** was skipped: ${reason}.`),
  ].join('\n');
}

export function machineOf({ machine }: Run): string {
  return [
    `Measured on ${machine.cpu}, ${machine.cores} cores,`,
    `${short(machine.memoryBytes / 2 ** 30)} GB, ${machine.system}, Node ${machine.node}.`,
    machine.pinned ? 'The server had one core and the generator another.' : 'Nothing was pinned to a core.',
  ].join(' ');
}

export function methodOf({ date, method }: Run): string {
  const settings = Object.entries(method.environment).map(([name, value]) => `\`${name}=${value}\``);
  const repeats = method.repeats > 1 ? `${method.repeats} repeats` : 'one repeat';
  return [
    `Run on ${date.slice(0, 10)}, with ${repeats} and steps of ${method.stepSeconds} s.`,
    ...(settings.length > 0 ? [`Ringcast also had ${settings.join(', ')}.`] : []),
    ...(method.profile ? ['Ringcast was being profiled, which slows it.'] : []),
  ].join(' ');
}
