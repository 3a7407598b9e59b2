import { counted, formatBytes, formatCompact, formatCount, formatPercent } from '../format.ts';
import { Chart, colorOf, type Series } from '../parts/chart.tsx';
import { Card, Figures, Heading } from '../parts/layout.tsx';
import type { Sample, ShardStats } from '../state/use-stats.ts';

const totalOf = (field: keyof ShardStats) => (sample: Sample) =>
  sample.shards.reduce((sum, shard) => sum + shard[field], 0);

const CONNECTIONS: Series[] = [{ name: 'Open', valueOf: totalOf('connections') }];
const RATES: Series[] = [
  { name: 'Delivered', valueOf: totalOf('delivered') },
  { name: 'Published', valueOf: totalOf('published') },
];

export function Overview({ samples }: { samples: Sample[] }) {
  const latest = samples.at(-1);
  if (!latest) return <Heading title="Overview" />;
  const loads = latest.shards.map(({ shard }): Series => ({
    name: `Shard ${shard}`,
    valueOf: ({ shards }) => shards.find((other) => other.shard === shard)?.load ?? 0,
  }));
  const figures = {
    Connections: formatCount(totalOf('connections')(latest)),
    Topics: formatCount(totalOf('topics')(latest)),
    'Published per second': formatCount(totalOf('published')(latest)),
    'Delivered per second': formatCount(totalOf('delivered')(latest)),
  };
  return (
    <>
      <Heading title="Overview">
        This host, with {counted(latest.shards.length, 'shard')}, over the last minute.
      </Heading>
      <div className="card tiles">
        <Figures figures={figures} />
      </div>
      <div className="charts">
        <Chart
          title="Messages per second"
          samples={samples}
          series={RATES}
          format={formatCompact}
          minimumTop={10}
        />
        <Chart
          title="Connections"
          samples={samples}
          series={CONNECTIONS}
          format={formatCompact}
          minimumTop={4}
        />
        <Chart title="Shard load" samples={samples} series={loads} format={formatPercent} minimumTop={0.1} />
      </div>
      <Card title="Shards">
        <ShardTable shards={latest.shards} />
      </Card>
    </>
  );
}

function ShardTable({ shards }: { shards: ShardStats[] }) {
  return (
    <table>
      <thead>
        <tr>
          <th>Shard</th>
          <th className="load">Load</th>
          <th>Connections</th>
          <th>Topics</th>
          <th className="wide">Published/s</th>
          <th className="wide">Delivered/s</th>
          <th className="wide">History</th>
          <th className="wide">In rings</th>
        </tr>
      </thead>
      <tbody>
        {shards.map((stats, index) => (
          <tr key={stats.shard}>
            <th scope="row">
              <i className="swatch" style={colorOf(index)} /> {stats.shard}
            </th>
            <td className="load">
              <span className="bar" style={colorOf(index)}>
                <i style={{ width: `${stats.load * 100}%` }} />
              </span>
              {formatPercent(stats.load)}
            </td>
            <td>{formatCount(stats.connections)}</td>
            <td>{formatCount(stats.topics)}</td>
            <td className="wide">{formatCount(stats.published)}</td>
            <td className="wide">{formatCount(stats.delivered)}</td>
            <td className="wide">{formatBytes(stats.history_bytes)}</td>
            <td className="wide">{formatBytes(stats.ring_bytes)}</td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
