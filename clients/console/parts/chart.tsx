import { type PointerEvent, useState } from 'react';
import { formatClock } from '../format.ts';
import { type Sample, WINDOW_MS } from '../state/use-stats.ts';
import { Card } from './layout.tsx';

export interface Series {
  name: string;
  valueOf(sample: Sample): number;
}

interface ChartProps {
  title: string;
  samples: Sample[];
  series: Series[];
  format(value: number): string;
  /** The scale never ends below this, so that noise does not fill the chart. */
  minimumTop: number;
}

const COLORS = 6;
/** More lines than this have their names in the table below. */
const MAX_LEGEND_LENGTH = 8;

export const colorOf = (index: number) => ({ color: `var(--series-${index % COLORS})` });

/** The next number whose half is round too. */
function scaleTop(peak: number): number {
  const unit = 10 ** Math.floor(Math.log10(peak));
  return [1, 2, 4, 6, 8, 10].map((step) => step * unit).find((top) => top >= peak)!;
}

/** The last minute as lines. The legend has the latest values, or those under the pointer. */
export function Chart({ title, samples, series, format, minimumTop }: ChartProps) {
  const [pointerX, setPointerX] = useState<number>();
  const latest = samples.at(-1)!;
  const top = scaleTop(Math.max(minimumTop, ...series.flatMap(({ valueOf }) => samples.map(valueOf))));
  const xOf = ({ timestamp }: Sample) => 100 - ((latest.timestamp - timestamp) / WINDOW_MS) * 100;
  const distance = (sample: Sample) => Math.abs(xOf(sample) - (pointerX ?? 100));
  const shown = samples.reduce((nearest, sample) =>
    distance(sample) < distance(nearest) ? sample : nearest,
  );
  const pointOf = ({ valueOf }: Series, sample: Sample) =>
    `${xOf(sample)},${100 - (valueOf(sample) / top) * 100}`;
  const pointsOf = (line: Series) => samples.map((sample) => pointOf(line, sample)).join(' ');

  function follow({ clientX, currentTarget }: PointerEvent) {
    const { left, width } = currentTarget.getBoundingClientRect();
    setPointerX(((clientX - left) / width) * 100);
  }

  const legend = series.length <= MAX_LEGEND_LENGTH && (
    <ul className="legend">
      {series.map(({ name, valueOf }, index) => (
        <li key={name}>
          <i className="swatch" style={colorOf(index)} /> {name} <b>{format(valueOf(shown))}</b>
        </li>
      ))}
    </ul>
  );
  return (
    <Card title={title} aside={legend}>
      <div className="chart">
        <div className="y-axis" aria-hidden="true">
          {[top, top / 2, 0].map((value) => (
            <span key={value}>{format(value)}</span>
          ))}
        </div>
        <svg
          viewBox="0 0 100 100"
          preserveAspectRatio="none"
          role="img"
          aria-label={`${title} over the last minute`}
          onPointerMove={follow}
          onPointerLeave={() => setPointerX(undefined)}
        >
          <path className="grid" d="M0 0H100M0 50H100M0 100H100" />
          {series.map((line, index) => (
            <g key={line.name} style={colorOf(index)}>
              {series.length <= 2 && <polygon points={`${xOf(samples[0]!)},100 ${pointsOf(line)} 100,100`} />}
              <polyline points={pointsOf(line)} />
              <path className="dot" d={`M${pointOf(line, shown)}h0`} />
            </g>
          ))}
          {pointerX !== undefined && <path className="cursor" d={`M${xOf(shown)} 0V100`} />}
        </svg>
        <div className="x-axis" aria-hidden="true">
          <span>60 s ago</span>
          <span>30 s ago</span>
          <span>{shown === latest ? 'now' : formatClock(shown.timestamp)}</span>
        </div>
      </div>
    </Card>
  );
}
