import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { PubSub } from '../../../clients/js/src/index.ts';
import { serviceToken } from '../../support/server.ts';

const path = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));
const python = path('../../../clients/python/.venv/bin/python');
const noPython = !existsSync(python) && 'clients/python/.venv is missing: see docs/python.md';
if (noPython && process.env.CI) throw new Error(noPython);

/** Resolves to the outcome with the answer's `text`, or to the code that was `thrown`. */
export type Backend = {
  pipe(url: string, topic: string, provider: string, options?: { token?: string }): Promise<any>;
  stop(): void;
};

function typescript(): Backend {
  const clients = new Map<string, PubSub>();
  return {
    pipe(url, topic, provider, { token = serviceToken, ...options } = {}) {
      if (!clients.has(url + token)) clients.set(url + token, new PubSub({ url, token, heartbeatMs: 1000 }));
      return clients
        .get(url + token)!
        .pipe(topic, (signal) => fetch(provider, { signal }), { id: 's', ...options })
        .then(
          (result) => ({ ...result, text: result.answer?.text }),
          ({ code }) => ({ thrown: code }),
        );
    },
    stop() {},
  };
}

function inPython(): Backend {
  const child = spawn(python, [path('backend.py')], { stdio: ['pipe', 'pipe', 'inherit'] });
  const calls: ((reply: unknown) => void)[] = [];
  createInterface({ input: child.stdout }).on('line', (line) => {
    const { call, reply } = JSON.parse(line);
    calls[call](reply);
  });
  return {
    pipe: (url, topic, provider, { token = serviceToken, ...options } = {}) =>
      new Promise((resolve) => {
        const request = { call: calls.push(resolve) - 1, url, token, topic, provider };
        child.stdin.write(`${JSON.stringify({ ...request, options: { id: 's', ...options } })}\n`);
      }),
    stop: () => void child.kill(),
  };
}

export const BACKENDS = [
  { name: 'TypeScript', start: typescript, skip: false },
  { name: 'Python', start: inPython, skip: noPython },
];
