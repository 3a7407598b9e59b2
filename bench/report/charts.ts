import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { short } from './format.ts';
import { figureOf, subjectsOf, type Run } from './run.ts';

const WIDTH = 720;
const LEFT = 110;
const PLOT_WIDTH = 530;
const TOP = 44;
const ROW = 28;
const OURS = '#0969da';
const THEIRS = '#8c959f';

const PERCENTILES = [
  { metric: 'p50Ms', label: 'p50', colour: '#1a7f37' },
  { metric: 'p90Ms', label: 'p90', colour: '#0969da' },
  { metric: 'p99Ms', label: 'p99', colour: '#bf8700' },
  { metric: 'p999Ms', label: 'p99.9', colour: '#cf222e' },
];

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x.toFixed(1)}" y="${y}" ${attributes}>${content}</text>`;
}

function rule(x1: number, y1: number, x2: number, y2: number, colour: string): string {
  return `<path d="M${x1.toFixed(1)} ${y1}L${x2.toFixed(1)} ${y2}" stroke="${colour}"/>`;
}

function svg(title: string, rows: number, parts: string[]): string {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${TOP + rows * ROW + 8}" role="img" ` +
      'font-family="sans-serif" font-size="13" fill="#1f2328">',
    `<title>${title}</title><rect width="100%" height="100%" fill="#fff"/>`,
    text(12, 24, title, 'font-weight="bold"'),
    ...parts,
    '</svg>\n',
  ].join('\n');
}

/** A bar per subject from zero to its median, with a whisker from the lowest repeat to the highest. */
function barChart(run: Run, title: string, workload: string, metric: string): string | undefined {
  const bars = subjectsOf(run, workload)
    .flatMap((subject) => {
      const figure = figureOf(run, workload, subject, metric);
      return figure ? [{ subject, ...figure }] : [];
    })
    .sort((a, b) => b.median - a.median);
  if (bars.length === 0) return undefined;
  const x = (value: number) =>
    LEFT + (Math.max(0, value) / Math.max(...bars.map(({ max }) => max))) * PLOT_WIDTH;
  const parts = bars.flatMap(({ subject, median, min, max, generatorLimited }, row) => {
    const y = TOP + row * ROW;
    const fill = subject === 'Ringcast' ? OURS : THEIRS;
    return [
      text(LEFT - 8, y + 15, subject, 'text-anchor="end"'),
      `<rect x="${LEFT}" y="${y}" width="${(x(median) - LEFT).toFixed(1)}" height="20" fill="${fill}"/>`,
      rule(x(min), y + 10, x(max), y + 10, '#1f2328'),
      text(x(max) + 6, y + 15, (generatorLimited ? '≥ ' : '') + short(median)),
    ];
  });
  return svg(title, bars.length, parts);
}

/** A row per subject with a dot per percentile, on a logarithmic axis from 10 µs to 100 ms. */
function latencyChart(run: Run, title: string, workload: string): string | undefined {
  const subjects = subjectsOf(run, workload);
  if (subjects.length === 0) return undefined;
  const x = (ms: number) => LEFT + (Math.min(4.4, Math.max(0, Math.log10(ms) + 2)) / 4) * PLOT_WIDTH;
  const bottom = TOP + subjects.length * ROW;
  const axis = [0.01, 0.1, 1, 10, 100].flatMap((ms) => [
    rule(x(ms), TOP, x(ms), bottom, '#d0d7de'),
    text(x(ms), bottom + 18, `${ms} ms`, 'text-anchor="middle"'),
  ]);
  const legend = PERCENTILES.map(({ label, colour }, index) =>
    text(480 + index * 56, 24, `● ${label}`, `fill="${colour}"`),
  );
  const rows = subjects.flatMap((subject, row) => [
    text(LEFT - 8, TOP + row * ROW + 15, subject, 'text-anchor="end"'),
    ...PERCENTILES.flatMap(({ metric, colour }) => {
      const figure = figureOf(run, workload, subject, metric);
      return figure
        ? `<circle cx="${x(figure.median).toFixed(1)}" cy="${TOP + row * ROW + 10}" r="5" fill="${colour}"/>`
        : [];
    }),
  ]);
  return svg(title, subjects.length + 1, [...axis, ...legend, ...rows]);
}

export interface Chart {
  workload: string;
  file: string;
  title: string;
}

const CHARTS = [
  { workload: 'answers', metric: 'answers', title: 'Answers on one core' },
  { workload: 'broadcast', metric: 'bestRate', title: 'Broadcast: best deliveries a second' },
  { workload: 'broadcast', title: 'Broadcast: latency at each server’s own rate' },
  { workload: 'tokens', metric: 'bestRate', title: 'Tokens: best messages a second' },
  { workload: 'tokens', title: 'Tokens: latency at each server’s own rate' },
  { workload: 'light', title: 'Light load: latency' },
  { workload: 'connections', metric: 'kbPerConnection', title: 'KB of RSS per connection, at 15,000' },
];

/** Draws each chart that the run has figures for, and removes an earlier run's others; with `only`, of that workload. */
export function writeCharts(run: Run, folder: string, only?: string): Chart[] {
  mkdirSync(folder, { recursive: true });
  const charts = CHARTS.filter(({ workload }) => workload === (only ?? workload));
  return charts.flatMap(({ workload, metric, title }) => {
    const chart = metric ? barChart(run, title, workload, metric) : latencyChart(run, title, workload);
    const file = `${workload}${metric ? '' : '-latency'}.svg`;
    rmSync(join(folder, file), { force: true });
    if (!chart) return [];
    writeFileSync(join(folder, file), chart);
    return [{ workload, file, title }];
  });
}
