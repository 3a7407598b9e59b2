import { SATURATED_LOAD } from '../load/step.ts';
import { PIPING, READING } from '../workloads/answers-sdk.ts';
import { percent, short } from './format.ts';
import { figureOf, subjectsOf, type Figure, type Run } from './run.ts';

export interface Verdict {
  target: string;
  measured: string;
  outcome: 'met' | 'missed' | 'inconclusive' | 'not measured';
  note?: string;
}

const RINGCAST = 'Ringcast';
const FULL_SERVERS = ['Socket.IO', 'NATS', 'Nchan', 'Centrifugo'];
const ALL_PEERS = ['ws', 'Bun', ...FULL_SERVERS];

function unmeasured(target: string): Verdict {
  return { target, measured: '–', outcome: 'not measured' };
}

/** A rate at which the generator gave out is only a floor, so it can settle a comparison one way only. */
function atLeastTimes(target: string, factor: number, ours?: Figure, theirs?: Figure): Verdict {
  if (!ours || !theirs) return unmeasured(target);
  const ratio = ours.median / theirs.median;
  const met = ratio >= factor;
  const verdict: Verdict = { target, measured: `${short(ratio)}×`, outcome: met ? 'met' : 'missed' };
  if (!(met ? theirs : ours).generatorLimited) return verdict;
  return { ...verdict, outcome: 'inconclusive', note: 'the generator was the limit' };
}

function againstPeers(run: Run, target: string, workload: string, peers: string[], factor: number): Verdict {
  const rateOf = (name: string) => figureOf(run, workload, name, 'bestRate');
  const [fastest] = peers.filter(rateOf).sort((a, b) => rateOf(b)!.median - rateOf(a)!.median);
  const verdict = atLeastTimes(target, factor, rateOf(RINGCAST), fastest ? rateOf(fastest) : undefined);
  if (verdict.outcome === 'not measured') return verdict;
  verdict.measured += ` ${fastest}`;
  const absent = peers.filter((name) => !rateOf(name));
  if (verdict.outcome !== 'met' || absent.length === 0) return verdict;
  return { ...verdict, outcome: 'inconclusive', note: `without ${absent.join(', ')}` };
}

function atMost(
  target: string,
  limit: number,
  value: number | undefined,
  format: (value: number) => string,
): Verdict {
  if (value === undefined || Number.isNaN(value)) return unmeasured(target);
  return { target, measured: format(value), outcome: value <= limit ? 'met' : 'missed' };
}

function costRatio(run: Run, target: string, workload: string, subject: string, base: string): Verdict {
  const of = (name: string, metric: string) => figureOf(run, workload, name, metric)?.median ?? NaN;
  const ratio = of(subject, 'cpuUsPerDelivery') / of(base, 'cpuUsPerDelivery');
  const verdict = atMost(target, 1.3, ratio, times);
  const saturated = [subject, base].some((name) => of(name, 'serverLoad') > SATURATED_LOAD);
  return verdict.outcome === 'met' && saturated
    ? { ...verdict, outcome: 'inconclusive', note: 'the server was saturated' }
    : verdict;
}

const times = (value: number) => `${short(value)}×`;

/** The worst repeat decides whether anything was lost, and the median whether it came in time. */
function overloaded(run: Run, target: string, workload: string): Verdict {
  const of = (metric: string) => figureOf(run, workload, RINGCAST, metric);
  const verdict = atMost(target, 500, of('twiceP99Ms')?.median, (value) => `${short(value)} ms`);
  return of('twiceFaults')?.max ? { ...verdict, outcome: 'missed', note: 'not all was delivered' } : verdict;
}

function answerVerdicts(run: Run): Verdict[] {
  const rate = (workload: string) => figureOf(run, workload, RINGCAST, 'bestRate');
  const median = (workload: string, subject: string, metric = 'cpuUsPerDelivery') =>
    figureOf(run, workload, subject, metric)?.median ?? NaN;
  const relayUs = median('answers-cost', 'Relay');
  const sdkUs = median('answers-sdk', PIPING) - median('answers-sdk', READING);
  const redisUs = rate('answers-hosts') && median('answers-hosts', RINGCAST, 'redisUsPerDelivery');
  const connectUs = (subject: string) => median('connections', subject, 'cpuUsPerConnect');
  const peers = [...ALL_PEERS, 'Relay'];
  return [
    againstPeers(run, 'Answers: 1.2× the best peer', 'answers', peers, 1.2),
    againstPeers(run, 'Answers, stretch: 2× the best peer', 'answers', peers, 2),
    atLeastTimes('Answers on two hosts: 0.3× one host', 0.3, rate('answers-hosts'), rate('answers')),
    againstPeers(run, 'Answers on two hosts: ahead of Centrifugo', 'answers-hosts', ['Centrifugo'], 1.001),
    atMost("Answers on two hosts: 4 µs of Redis's CPU a token", 4, redisUs, (value) => `${short(value)} µs`),
    overloaded(run, 'Twice the answers on one host: no loss, p99 under 500 ms', 'answers'),
    overloaded(run, 'Twice the answers on two hosts: no loss, p99 under 500 ms', 'answers-hosts'),
    atMost(
      "The server's CPU a token: 0.4× the relay's",
      0.4,
      median('answers-cost', RINGCAST) / relayUs,
      times,
    ),
    atMost("What the SDK adds to a token: 0.25× the relay's CPU", 0.25, sdkUs / relayUs, times),
    atMost("CPU to connect: at most Centrifugo's", 1, connectUs(RINGCAST) / connectUs('Centrifugo'), times),
  ];
}

/** Each target, judged on the run's medians. */
export function verdicts(run: Run): Verdict[] {
  const rate = (workload: string, subject = RINGCAST) => figureOf(run, workload, subject, 'bestRate');
  const median = (workload: string, metric: string, subject = RINGCAST) =>
    figureOf(run, workload, subject, metric)?.median ?? NaN;
  const ms = (value: number) => `${short(value)} ms`;
  const kb = (value: number) => `${short(value)} KB`;
  const lightGapMs = median('light', 'p50Ms') - median('light', 'p50Ms', 'ws');
  return [
    ...answerVerdicts(run),
    againstPeers(run, 'Broadcast: 20× plain ws', 'broadcast', ['ws'], 20),
    againstPeers(run, 'Broadcast: 1.2× the fastest peer', 'broadcast', ALL_PEERS, 1.2),
    againstPeers(run, 'Broadcast, stretch: 2× the fastest peer', 'broadcast', ALL_PEERS, 2),
    atLeastTimes('Broadcast over SSE: 0.8× WebSocket', 0.8, rate('sse', 'SSE'), rate('sse', 'WebSocket')),
    againstPeers(run, 'Tokens: 1× plain ws', 'tokens', ['ws'], 1),
    againstPeers(run, 'Tokens: 2× the best of Socket.IO, NATS, Nchan, Centrifugo', 'tokens', FULL_SERVERS, 2),
    againstPeers(run, 'Tokens: 0.8× Bun', 'tokens', ['Bun'], 0.8),
    againstPeers(run, 'Tokens, stretch: 1× Bun', 'tokens', ['Bun'], 1),
    ...['Tokens', 'Broadcast'].map((load) =>
      costRatio(
        run,
        `${load} on two shards: at most 1.3× the CPU`,
        'shards',
        `${load}, 2 shards`,
        `${load}, 1 shard`,
      ),
    ),
    atLeastTimes('Ring: 10× postMessage', 10, rate('ring', 'Ring'), rate('ring', 'postMessage')),
    atMost('Light load: p50 at most 0.5 ms above plain ws', 0.5, lightGapMs, ms),
    atMost('Connections: at most 9 KB of RSS each', 9, median('connections', 'kbPerConnection'), kb),
    atMost('Connections: idle CPU under 3% of a core', 0.03, median('connections', 'idleLoad'), percent),
    atMost('Connecting with RS256: p99 under 100 ms', 100, median('joining', 'connectP99Ms'), ms),
    atMost('Replaying 100 messages: p99 under 200 ms', 200, median('joining', 'replayP99Ms'), ms),
    ...['10× topics', '10× patterns', '10× history'].map((subject) =>
      costRatio(run, `${subject}: at most 1.3× the CPU`, 'scale', subject, 'Base'),
    ),
  ];
}

export const CONTESTS = [
  { workload: 'answers', metric: 'bestRate', label: 'Answers', sign: 1 },
  { workload: 'answers-hosts', metric: 'bestRate', label: 'Answers on two hosts', sign: 1 },
  { workload: 'broadcast', metric: 'bestRate', label: 'Broadcast rate', sign: 1 },
  { workload: 'tokens', metric: 'bestRate', label: 'Token rate', sign: 1 },
  { workload: 'light', metric: 'p50Ms', label: 'Light-load p50', sign: -1 },
  { workload: 'light', metric: 'p99Ms', label: 'Light-load p99', sign: -1 },
  { workload: 'connections', metric: 'kbPerConnection', label: 'Memory per connection', sign: -1 },
  { workload: 'connections', metric: 'emptyMb', label: 'Memory when empty', sign: -1 },
  { workload: 'connections', metric: 'cpuUsPerConnect', label: 'CPU to connect', sign: -1 },
];

/** The measures on which some peer's median is better than Ringcast's. */
export function peerWins(run: Run): { label: string; winners: string[] }[] {
  return CONTESTS.map(({ workload, metric, label, sign }) => {
    const score = (subject: string) => sign * (figureOf(run, workload, subject, metric)?.median ?? NaN);
    const winners = subjectsOf(run, workload).filter(
      (subject) => !subject.startsWith(RINGCAST) && score(subject) > score(RINGCAST),
    );
    return { label, winners: winners.sort((a, b) => score(b) - score(a)) };
  }).filter(({ winners }) => winners.length > 0);
}
