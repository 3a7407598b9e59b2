import { setTimeout } from 'node:timers/promises';
import { Generator } from '../load/generator.ts';
import { faultsOf } from '../load/step.ts';
import { percent } from '../report/format.ts';
import type { Subject } from '../servers/subject.ts';
import { UNKNOWN_USAGE } from '../servers/usage.ts';
import type { Finding, Workload } from './workload.ts';

export const CONNECTIONS = 15_000;
const SHAPE = { topics: 1000, subscribers: CONNECTIONS };
const SETTLE_MS = 1000;
const REST_MS = 10_000;

/** By default each connection joins presence, and its topic's other 14 are told. No peer is asked to do that. */
const WITHOUT_PRESENCE = { name: 'Ringcast, no presence', presence: false };

/** Memory is read early in the idle time, so that a turn which needs no idle CPU can end there. */
async function holdConnections(
  subject: Subject,
  idleSeconds: number,
  until: 'memory' | 'idle CPU',
): Promise<Finding> {
  const restMs = Math.min(REST_MS, idleSeconds * 1000);
  const server = await subject.start();
  const generator = new Generator(SHAPE, () => server.usage().cpuMs);
  try {
    await setTimeout(SETTLE_MS);
    const empty = server.usage();
    if (Number.isNaN(empty.rssBytes)) throw new Error('memory and CPU are read from /proc, which is missing');
    await generator.subscribe(server.dialect);
    await setTimeout(SETTLE_MS);
    const full = server.usage();
    await setTimeout(restMs);
    const rested = server.usage();
    const idle =
      until === 'memory' ? UNKNOWN_USAGE : await setTimeout(idleSeconds * 1000 - restMs).then(server.usage);
    // A delivery to each shows that the connections counted were still subscribed.
    await generator.openPublishers(server.dialect);
    const faults = faultsOf(await generator.step({ rate: CONNECTIONS * 2, seconds: 0.5 }));
    if (faults.length > 0) throw new Error(faults.join(', '));
    return {
      values: {
        kbPerConnection: (rested.rssBytes - empty.rssBytes) / 1024 / CONNECTIONS,
        emptyMb: empty.rssBytes / 2 ** 20,
        idleLoad: (idle.cpuMs - full.cpuMs) / (idleSeconds * 1000),
        cpuUsPerConnect: ((full.cpuMs - empty.cpuMs) * 1000) / CONNECTIONS,
      },
    };
  } finally {
    // The side that closes first keeps its ports in TIME_WAIT, and the generator's are the scarce ones.
    await server.stop();
    generator.close();
  }
}

export const connections: Workload = {
  name: 'connections',
  title: '15,000 subscribed connections',
  remote: false,
  columns: [
    { metric: 'kbPerConnection', label: 'KB of RSS each', spread: true },
    { metric: 'emptyMb', label: 'MB when empty' },
    { metric: 'idleLoad', label: 'Idle CPU', spread: true, format: percent },
    { metric: 'cpuUsPerConnect', label: 'CPU µs to connect' },
  ],
  async measure(bench) {
    const { idleSeconds } = bench.method;
    await bench.repeat(bench.field.ringcasts({}), (subject) =>
      holdConnections(subject, idleSeconds, 'idle CPU'),
    );
    // Each turn is slow.
    const others = [...bench.field.ringcasts(WITHOUT_PRESENCE), ...bench.field.peers];
    await bench.repeat(others, (subject) => holdConnections(subject, idleSeconds, 'memory'), 1);
  },
};
