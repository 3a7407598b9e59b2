import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { Histogram } from '../load/histogram.ts';
import { topicName } from '../load/shape.ts';
import { userClaims } from '../servers/credentials.ts';
import { authenticate } from '../servers/ringcast-dialect.ts';
import type { Subject } from '../servers/subject.ts';
import { holdRate } from './steady-load.ts';
import { TOKENS } from './throughput.ts';
import type { Bench, Finding, Workload } from './workload.ts';

const BACKGROUND_RATE = 40_000;
const JOINS_PER_SECOND = 100;
const WARM_UP_JOINS = 100;
const REPLAYED = 100;

/** Serves an RS256 key set on loopback, and signs a different token for each join so that none is cached. */
async function startIssuer(tokenCount: number) {
  const { publicKey, privateKey } = await generateKeyPair('RS256');
  const header = { alg: 'RS256', kid: 'bench' };
  const keySet = JSON.stringify({ keys: [{ ...(await exportJWK(publicKey)), ...header }] });
  const sign = (index: number) =>
    new SignJWT(userClaims(TOKENS.subscribers + index))
      .setProtectedHeader(header)
      .setExpirationTime('1h')
      .sign(privateKey);
  const tokens = await Promise.all(Array.from({ length: tokenCount }, (_, index) => sign(index)));
  const server = createServer((_request, response) =>
    response.setHeader('Content-Type', 'application/json').end(keySet),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    tokens,
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/jwks`,
    close: () => server.close(),
  };
}

async function join(url: URL, token: string, topic: string, dueMs: number) {
  const link = await authenticate(url, token, { read() {}, stamp() {}, broken() {} });
  try {
    const authenticatedMs = performance.now();
    const reply = await link.ask(
      JSON.stringify({ type: 'subscribe', topics: [topic], since: 1 }),
      '"subscribed"',
    );
    const replayMs = performance.now() - authenticatedMs;
    const { history } = JSON.parse(reply) as { history: { offset: number }[] };
    if (
      history.length !== REPLAYED ||
      history.some(({ offset }, index) => offset !== history[0]!.offset + index)
    )
      throw new Error(`a replay held ${history.length} messages, not ${REPLAYED} in order`);
    return { connectMs: authenticatedMs - dueMs, replayMs };
  } finally {
    link.close();
  }
}

async function joinOnSchedule(url: URL, tokens: string[]): Promise<Finding['values']> {
  const startMs = performance.now();
  const [connect, replay] = [new Histogram(), new Histogram()];
  await Promise.all(
    tokens.map(async (token, index) => {
      const delayMs = (index * 1000) / JOINS_PER_SECOND;
      await setTimeout(delayMs);
      const { connectMs, replayMs } = await join(
        url,
        token,
        topicName(index % TOKENS.topics),
        startMs + delayMs,
      );
      connect.record(connectMs);
      replay.record(replayMs);
    }),
  );
  return {
    connectP50Ms: connect.percentileMs(50),
    connectP99Ms: connect.percentileMs(99),
    replayP50Ms: replay.percentileMs(50),
    replayP99Ms: replay.percentileMs(99),
  };
}

function joinUnderLoad(bench: Bench, subject: Subject, allTokens: string[]): Promise<Finding> {
  const { rate = BACKGROUND_RATE } = bench.method;
  return bench.withRig(subject, TOKENS, async (rig) => {
    await rig.generator.fill(TOKENS.topics * REPLAYED);
    await joinOnSchedule(rig.server.url, allTokens.slice(0, WARM_UP_JOINS));
    await rig.warmUp(rate);
    const tokens = allTokens.slice(WARM_UP_JOINS);
    const [load, joins] = await Promise.all([
      holdRate(bench, rig, { rate, seconds: tokens.length / JOINS_PER_SECOND + 0.1 }),
      joinOnSchedule(rig.server.url, tokens),
    ]);
    return { values: { ...load.values, ...joins } };
  });
}

export const joining: Workload = {
  name: 'joining',
  title: 'Connecting and replaying, under load',
  remote: false,
  columns: [
    { metric: 'rate', label: 'Load, messages/s' },
    { metric: 'p99Ms', label: 'Its p99 ms' },
    { metric: 'connectP50Ms', label: 'To auth.ok, p50 ms' },
    { metric: 'connectP99Ms', label: 'p99', spread: true },
    { metric: 'replayP50Ms', label: 'Replay of 100, p50 ms' },
    { metric: 'replayP99Ms', label: 'p99', spread: true },
  ],
  async measure(bench) {
    const issuer = await startIssuer(
      WARM_UP_JOINS + Math.ceil(JOINS_PER_SECOND * bench.method.stepSeconds * 2),
    );
    const subjects = bench.field.ringcasts({ environment: { IAM_JWKS_URL: issuer.url } });
    await bench.repeat(subjects, (subject) => joinUnderLoad(bench, subject, issuer.tokens));
    issuer.close();
  },
};
