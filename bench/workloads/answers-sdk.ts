import { fileURLToPath } from 'node:url';
import { TOKENS_PER_SECOND } from '../load/gatherer.ts';
import { Provider } from '../load/provider.ts';
import { signToken } from '../servers/credentials.ts';
import { freePort, launch } from '../servers/launch.ts';
import { PROFILER_FLAGS, profilerOf } from '../servers/ringcast.ts';
import { COST_ANSWERS } from './answers.ts';
import { COST_COLUMNS, profiled } from './steady-load.ts';
import type { Bench, Finding, Workload } from './workload.ts';

export const READING = 'Reading the provider';
export const PIPING = 'Piping it with the SDK';

const BACKEND = fileURLToPath(new URL('../servers/backend.js', import.meta.url));
const WARM_UP_TOKENS = 100;
const STEPS_PER_ANSWER = 6;

async function startBackend(
  bench: Bench,
  name: string,
  provider: Provider,
  environment: Record<string, string>,
) {
  const { profile, rate } = bench.method;
  const answers = rate ? Math.ceil(rate / TOKENS_PER_SECOND) : COST_ANSWERS;
  const port = await freePort();
  const { child, usage, stop } = await launch({
    command: [process.execPath, '--conditions=ringcast-source', ...(profile ? PROFILER_FLAGS : []), BACKEND],
    environment: { PORT: String(port), ...environment },
    port,
    ipc: profile,
  });
  async function carry(tokensEach: number): Promise<Finding> {
    const [beforeMs, startMs] = [usage().cpuMs, performance.now()];
    const [, failure] = await Promise.all([
      provider.answer(answers, tokensEach),
      fetch(`http://127.0.0.1:${port}/${answers}`).then((response) => response.text()),
    ]);
    if (failure) throw new Error(`an answer did not complete: ${failure}`);
    const cpuMs = usage().cpuMs - beforeMs;
    const cpuUsPerDelivery = (cpuMs * 1000) / (answers * tokensEach);
    return {
      values: { answers, tokensEach, cpuUsPerDelivery, serverLoad: cpuMs / (performance.now() - startMs) },
    };
  }
  return { name, carry, profile: profile ? profilerOf(child) : undefined, [Symbol.asyncDispose]: stop };
}

/** Whole answers, from the request to the result: what a pipe costs depends on how long it has run. */
export const answersSdk: Workload = {
  name: 'answers-sdk',
  title: "A backend's CPU for a token",
  remote: false,
  columns: [
    { metric: 'answers', label: 'Answers' },
    { metric: 'tokensEach', label: 'Tokens each' },
    { ...COST_COLUMNS[0]!, label: 'CPU µs a token' },
    { ...COST_COLUMNS[1]!, label: 'Backend' },
  ],
  async measure(bench) {
    const [subject] = bench.field.ringcasts({ profiled: false });
    if (!subject) return;
    const tokensEach = Math.round(bench.method.stepSeconds * STEPS_PER_ANSWER * TOKENS_PER_SECOND);
    await bench.attempt(PIPING, async () => {
      await using stack = new AsyncDisposableStack();
      const provider = stack.adopt(new Provider(), (each) => each.close());
      const server = stack.adopt(await subject.start(), (each) => each.stop());
      const reading = { PROVIDER_URL: await provider.listen() };
      const token = await signToken({ sub: 'backend', scope: 'pubsub:service' });
      const piping = { ...reading, RINGCAST_URL: server.url.href, RINGCAST_TOKEN: token };
      const backends = [
        stack.use(await startBackend(bench, READING, provider, reading)),
        stack.use(await startBackend(bench, PIPING, provider, piping)),
      ];
      for (const backend of backends) await backend.carry(Math.min(tokensEach, WARM_UP_TOKENS));
      await bench.repeat(backends, (backend) =>
        profiled(bench, backend.name, backend.profile, () => backend.carry(tokensEach)),
      );
    });
  },
};
