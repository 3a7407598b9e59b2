import { readFileSync } from 'node:fs';
import type { Profiler } from 'node:inspector';
import { percent, table } from './format.ts';

const ROOT = new URL('../../', import.meta.url).href;
const SHOWN = 30;

/** The functions in which a CPU profile found the thread most often, not counting their callees. */
export function hottestFunctions(path: string): string {
  const { nodes, samples = [] } = JSON.parse(readFileSync(path, 'utf8')) as Profiler.Profile;
  const names = new Map(
    nodes.map(({ id, callFrame: { functionName, url, lineNumber } }) => {
      const place = url && ` ${url.replace(ROOT, '')}:${lineNumber + 1}`;
      return [id, (functionName || '(anonymous)') + place];
    }),
  );
  const hits = Map.groupBy(samples, (id) => names.get(id)!);
  const hottest = [...hits].sort(([, a], [, b]) => b.length - a.length).slice(0, SHOWN);
  return table(
    ['Self', 'Function'],
    hottest.map(([name, { length }]) => [percent(length / samples.length), name]),
  );
}
