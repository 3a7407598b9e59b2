import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { getRequestListener } from '@hono/node-server';
import { PubSub } from '@ringcast/client';
import { signToken } from '@ringcast/client/token';
import { completeEnvironment, exit, provideRingcast } from '../environment.ts';
import { agentBackend } from './runs.ts';

await completeEnvironment();
const { env } = process;
const agentSecret = env.AGENT_SECRET || env.JWT_SECRET!;

const server = createServer().listen(Number(env.PORT || 3000), '127.0.0.1');
await once(server, 'listening').catch((error: Error) => exit(`${error.message}. Set PORT to a free port.`));
const agentUrl = `http://127.0.0.1:${(server.address() as AddressInfo).port}/agent`;
await provideRingcast({ agentUrl, agentSecret, dialects: 'event-bus,agent-platform,spaces,event-channels' });

const ringcast = new PubSub({
  url: env.RINGCAST_URL!,
  token: () => signToken(env.JWT_SECRET!, { user: 'agent-backend', claims: { scope: 'pubsub:service' } }),
});
server.on(
  'request',
  getRequestListener(agentBackend(ringcast, agentSecret).fetch, { overrideGlobalObjects: false }),
);
console.log(`Agent     ${agentUrl}`);
