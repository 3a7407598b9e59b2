import { fileURLToPath } from 'node:url';
import { Command, InvalidArgumentError, Option } from 'commander';
import { TOKENS_PER_SECOND } from './load/gatherer.ts';
import { PEERS } from './peers/index.ts';
import { relay } from './peers/scripted.ts';
import { ANSWER_WORKLOADS, WORKLOADS } from './workloads/index.ts';

export interface Options {
  workloads: string[];
  servers: string[];
  repeats: number;
  step: number;
  idle: number;
  rate?: number;
  profile?: boolean;
  env: Record<string, string>;
  url?: URL;
  token?: string;
  out: string;
}

const WORKLOAD_NAMES = WORKLOADS.map(({ name }) => name);
const SERVER_NAMES = ['ringcast', ...[...PEERS, relay].map(({ name }) => name.toLowerCase())];

function listOf(known: string[]) {
  return (text: string) => {
    const names = text.toLowerCase().split(',');
    const unknown = names.find((name) => !known.includes(name));
    if (unknown !== undefined)
      throw new InvalidArgumentError(`"${unknown}" is not one of ${known.join(', ')}.`);
    return names;
  };
}

function numberIn(min: number, max: number) {
  return (text: string) => {
    const value = Number(text.replace(/k$/i, 'e3').replace(/m$/i, 'e6'));
    if (!(value >= min && value <= max))
      throw new InvalidArgumentError(`Expected a number from ${min} to ${max}.`);
    return value;
  };
}

function addSetting(text: string, settings: Record<string, string>): Record<string, string> {
  const [, name, value] = /^(\w+)=(.*)$/s.exec(text) ?? [];
  if (!name) throw new InvalidArgumentError('Expected NAME=VALUE.');
  return { ...settings, [name]: value! };
}

/** Takes the address of the server or of its WebSocket route, under any path prefix. */
function baseUrl(text: string): URL {
  const url = URL.parse(text);
  if (!url || !/^(http|ws)s?:$/.test(url.protocol))
    throw new InvalidArgumentError('Expected an http(s) or ws(s) URL.');
  url.pathname = url.pathname.replace(/(\/ws)?\/?$/, '/');
  return url;
}

function declareOptions(): Command {
  const listOption = (flags: string, names: string[]) =>
    new Option(flags, `some of ${names.join(', ')}`).argParser(listOf(names)).default(names, 'all');
  return new Command('npm run bench --')
    .description('Measures Ringcast beside each peer that is installed. See docs/performance.md.')
    .addOption(listOption('-w, --workloads <a,b>', WORKLOAD_NAMES))
    .addOption(listOption('-s, --servers <a,b>', SERVER_NAMES))
    .option(
      '-r, --repeats <count>',
      'how often to measure each figure',
      (text) => Math.floor(numberIn(1, 100)(text)),
      3,
    )
    .option('--step <seconds>', 'how long to hold each rate', numberIn(0.1, 60), 1)
    .option(
      '--idle <seconds>',
      'how long to watch idle connections; they are pinged every 25',
      numberIn(0.1, 240),
      25,
    )
    .option('--rate <deliveries/s>', 'hold this rate, such as 50k, and search for none', numberIn(1, 1e8))
    .addOption(
      new Option('--answers <count>', 'hold this many answers, and search for none')
        .argParser(numberIn(1, 1e5))
        .conflicts('rate'),
    )
    .option(
      '--profile',
      "with --rate or --answers: save a CPU profile of Ringcast's shards, and list the hottest functions",
    )
    .option('-e, --env <NAME=VALUE>', 'a setting for Ringcast; may be repeated', addSetting, {})
    .addOption(
      new Option('--url <url>', 'load a Ringcast deployment of your own, and nothing else')
        .argParser(baseUrl)
        .conflicts(['servers', 'profile', 'env']),
    )
    .addOption(new Option('--token <token>', 'with --url: a service token or API key').env('RINGCAST_TOKEN'))
    .addOption(
      new Option('-o, --out <folder>', 'where the report, JSON and charts go').default(
        fileURLToPath(new URL('out', import.meta.url)),
        'bench/out',
      ),
    );
}

export function readOptions(): Options {
  const command = declareOptions().parse();
  const { answers, ...options } = command.opts<Options & { answers?: number }>();
  const answerNames = ANSWER_WORKLOADS.map(({ name }) => name);
  if (answers) options.rate = Math.round(answers) * TOKENS_PER_SECOND;
  if (answers && command.getOptionValueSource('workloads') === 'default') options.workloads = ['answers'];
  // A fixed load is for a quick look at one part. Otherwise the name stands for them all.
  if (!options.rate && options.workloads.includes('answers'))
    options.workloads = [...options.workloads, ...answerNames];
  if (options.profile && !options.rate) command.error('error: --profile needs --rate or --answers');
  if (!options.url) return options;
  if (!options.token) command.error('error: --url needs --token, or RINGCAST_TOKEN');
  const remote = WORKLOADS.filter((workload) => workload.remote).map(({ name }) => name);
  if (command.getOptionValueSource('workloads') === 'default') options.workloads = remote;
  if (options.workloads.some((name) => !remote.includes(name)))
    command.error(`error: --url can run only ${remote.join(', ')}`);
  return { ...options, servers: ['ringcast'] };
}
