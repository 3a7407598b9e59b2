import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { PubSub } from '@ringcast/client';
import { loadEnvironment, signToken, startServer } from 'ringcast';
import { createApp } from './backend/app.ts';
import { openAiModel } from './backend/model.ts';
import { bundlePage } from './backend/page.ts';
import { scriptedModel } from './backend/scripted-model.ts';

const env = loadEnvironment();
if (env.RINGCAST_URL && !env.JWT_SECRET)
  exit('With RINGCAST_URL, set JWT_SECRET to the secret of that server.');
if (env.OPENAI_BASE_URL && !env.OPENAI_MODEL)
  exit('With OPENAI_BASE_URL, set OPENAI_MODEL to the name of a model.');

const model = env.OPENAI_BASE_URL
  ? openAiModel(env.OPENAI_BASE_URL, env.OPENAI_MODEL!, env.OPENAI_API_KEY)
  : scriptedModel;
const jwtSecret = env.JWT_SECRET || randomBytes(32).toString('hex');
const agentSecret = env.AGENT_SECRET || jwtSecret;
const sign = (claims: Record<string, unknown>) => signToken(jwtSecret, claims, { expiresInSeconds: 3600 });

const backend = createServer().listen(Number(env.PORT || 3000), '127.0.0.1');
await once(backend, 'listening').catch((error: Error) => exit(`${error.message}. Set PORT to a free port.`));
const backendUrl = `http://127.0.0.1:${(backend.address() as AddressInfo).port}`;
const ringcastUrl = env.RINGCAST_URL || (await startRingcast());

const ringcast = new PubSub({
  url: ringcastUrl,
  token: () => sign({ sub: 'chat-backend', scope: 'pubsub:service' }),
});
backend.on(
  'request',
  createApp({ ringcast, ringcastUrl, model, agentSecret, sign, files: await bundlePage() }),
);

console.log(`
Chat      ${backendUrl}
Model     ${model.scripted ? 'scripted. Set OPENAI_BASE_URL and OPENAI_MODEL for a real one.' : model.name}
Ringcast  ${ringcastUrl}`);
if (!env.RINGCAST_URL)
  console.log(
    `Console   ${ringcastUrl}/console#token=${await sign({ sub: 'admin', scope: 'pubsub:admin' })}`,
  );

/** On free ports, and with none of the environment's settings, so that it can run beside another server. */
async function startRingcast(): Promise<string> {
  const network = { host: '127.0.0.1', httpPort: 0, wsPort: 0 };
  const dialects = 'event-bus,agent-platform,spaces,event-channels';
  const agent = { agentUrl: `${backendUrl}/agent`, agentSecret, dialects };
  return (await startServer({ ...network, ...agent, jwtSecret, workers: 0, logLevel: 'warn' }, {})).url;
}

function exit(message: string): never {
  console.error(message);
  process.exit(1);
}
