import { CONNECTIONS } from '../workloads/connections.ts';
import { percent, short, table } from './format.ts';
import { figureOf, type Run } from './run.ts';

/** The host that the projection assumes, with cores like those measured. */
const HOST = { cores: 16, memoryGb: 32, gigabits: 10, descriptors: 1_048_576 };
/** Assumed, not measured: the kernel's memory for an idle socket, and a packet's Ethernet, IP and TCP framing. */
const KERNEL_KB_PER_SOCKET = 4;
const PACKET_OVERHEAD_BYTES = 90;

const SCENARIOS = [
  { label: '100,000 idle connections', connections: 100_000, rate: 0 },
  { label: 'A third of 1M connections and 500k messages/s', connections: 1_000_000 / 3, rate: 500_000 / 3 },
];

type Scenario = (typeof SCENARIOS)[number];

function measuredCosts(run: Run) {
  const median = (workload: string, subject: string, metric: string) =>
    figureOf(run, workload, subject, metric)?.median ?? NaN;
  return {
    kbPerConnection: median('connections', 'Ringcast', 'kbPerConnection'),
    coresPerConnection: median('connections', 'Ringcast', 'idleLoad') / CONNECTIONS,
    cpuUsPerConnect: median('connections', 'Ringcast', 'cpuUsPerConnect'),
    // With more connections than messages a second, no two deliveries share a write: the low-rate cost applies.
    cpuUsPerMessage: median('shards', 'Tokens, 2 shards', 'cpuUsPerDelivery'),
    bytesPerDelivery: median('shards', 'Tokens, 2 shards', 'bytesPerDelivery'),
  };
}

function resources(costs: ReturnType<typeof measuredCosts>) {
  const resource = (name: string, unit: string, supply: number, need: (scenario: Scenario) => number) => ({
    name,
    unit,
    supply,
    need,
  });
  return [
    resource(
      'CPU',
      'cores',
      HOST.cores,
      ({ connections, rate }) =>
        connections * costs.coresPerConnection + (rate * costs.cpuUsPerMessage) / 1e6,
    ),
    resource(
      'Memory, before history',
      'GB',
      HOST.memoryGb,
      ({ connections }) => (connections * (costs.kbPerConnection + KERNEL_KB_PER_SOCKET)) / 2 ** 20,
    ),
    resource(
      'Outbound network',
      'Gbit/s',
      HOST.gigabits,
      ({ rate }) => (rate * (costs.bytesPerDelivery + PACKET_OVERHEAD_BYTES) * 8) / 1e9,
    ),
    resource('File descriptors', 'files', HOST.descriptors, ({ connections }) => connections),
  ];
}

/** Scales the measured costs linearly to HIP-56's targets, and names the resource that is closest to spent. */
export function capacityProjection(run: Run): string {
  const costs = measuredCosts(run);
  if (Object.values(costs).some(Number.isNaN))
    return 'Not computed: it needs the `connections` and `shards` workloads.';
  const all = resources(costs);
  const rows = all.map(({ name, unit, supply, need }) => [
    name,
    `${short(supply)} ${unit}`,
    ...SCENARIOS.map((scenario) => `${short(need(scenario))} (${percent(need(scenario) / supply)})`),
  ]);
  const scarcest = SCENARIOS.map((scenario) => {
    const [first] = all.toSorted((a, b) => b.need(scenario) / b.supply - a.need(scenario) / a.supply);
    return `${first!.name}, at ${short(first!.supply / first!.need(scenario))}× this load`;
  });
  const reconnects = SCENARIOS.map(
    ({ connections }) => `${short((connections * costs.cpuUsPerConnect) / 1e6)} core-seconds`,
  );
  return [
    table(
      ['Projected, per host', 'Assumed host', ...SCENARIOS.map(({ label }) => label)],
      [...rows, ['Everyone reconnects', '', ...reconnects], ['**Gives out first**', '', ...scarcest]],
    ),
    `It assumes ${KERNEL_KB_PER_SOCKET} KB of kernel memory per socket and ${PACKET_OVERHEAD_BYTES} bytes of framing per packet.`,
  ].join('\n\n');
}
