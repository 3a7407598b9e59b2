import { mkdirSync, writeFileSync } from 'node:fs';
import os from 'node:os';
import { join } from 'node:path';
import { readOptions, type Options } from './options.ts';
import { PEERS } from './peers/index.ts';
import { relay } from './peers/scripted.ts';
import { writeCharts } from './report/charts.ts';
import type { Run } from './report/run.ts';
import { summary } from './report/summary.ts';
import { divideCores } from './servers/cores.ts';
import { versionFrom } from './servers/launch.ts';
import { deployedRingcast, ringcast, type Variant } from './servers/ringcast.ts';
import type { Subject } from './servers/subject.ts';
import { WORKLOADS } from './workloads/index.ts';
import { Bench, type Field } from './workloads/workload.ts';

const REDIS = {
  name: 'Redis',
  perMessage: 'Joins the two hosts, and saves nothing to disk.',
  version: () => versionFrom(['redis-server', '--version'], 'install the redis-server package'),
};

function newRun(options: Options): Run {
  const { repeats, step, idle, rate, env, profile = false } = options;
  return {
    date: new Date().toISOString(),
    machine: {
      cpu: os.cpus()[0]?.model.trim() ?? 'an unknown CPU',
      cores: os.availableParallelism(),
      memoryBytes: os.totalmem(),
      system: `${os.type()} ${os.release().split('-')[0]}`,
      node: process.versions.node,
      pinned: !options.url && divideCores(),
    },
    method: { repeats, stepSeconds: step, idleSeconds: idle, rate, environment: env, profile },
    servers: [],
    skipped: [],
    samples: [],
    problems: [],
  };
}

/** Finds the chosen servers, and records each one's version or why it is skipped. */
function assembleField({ servers, url, token = '', env, profile }: Options, run: Run): Field {
  const isInstalled = ({ name, version, perMessage }: Omit<Subject, 'start'>) => {
    try {
      run.servers.push({ name, version: version(), perMessage });
      return true;
    } catch (error) {
      run.skipped.push({ name, reason: (error as Error).message });
      console.error(`Skipping ${name}: ${(error as Error).message}`);
      return false;
    }
  };
  const enters = (subject: Subject) => servers.includes(subject.name.toLowerCase()) && isInstalled(subject);
  const create = (variant: Variant) =>
    url
      ? deployedRingcast({ url, serviceToken: token, userToken: async () => token }, variant)
      : ringcast({ profiled: profile, ...variant, environment: { ...env, ...variant.environment } });
  const withRingcast = enters(create({}));
  return {
    ringcasts: (...variants) => (withRingcast ? variants.map(create) : []),
    peers: PEERS.filter(enters),
    relays: [relay].filter(enters),
    hasRedis: () => isInstalled(REDIS),
  };
}

function publishReport(run: Run, folder: string): void {
  const report = summary(run);
  writeFileSync(join(folder, 'run.json'), JSON.stringify(run, null, 1));
  writeFileSync(join(folder, 'report.md'), report);
  writeCharts(run, folder);
  console.log(
    `\n${report}\nThis report, run.json and the charts are in ${folder} (${Math.round(process.uptime())} s).`,
  );
}

const options = readOptions();
const run = newRun(options);
const field = assembleField(options, run);
mkdirSync(options.out, { recursive: true });

// An interrupted run still reports what it has. Exiting stops the servers.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  process.once(signal, () => {
    publishReport(run, options.out);
    process.exit(128 + os.constants.signals[signal]);
  });
}

const chosen = WORKLOADS.filter(({ name }) => options.workloads.includes(name));
for (const [index, workload] of chosen.entries()) {
  console.error(`\n[${index + 1}/${chosen.length}] ${workload.title}`);
  await workload.measure(new Bench(workload.name, field, run, options.out));
}
publishReport(run, options.out);
process.exitCode = run.problems.length > 0 || run.samples.length === 0 ? 1 : 0;
