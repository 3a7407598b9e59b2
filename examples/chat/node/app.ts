import { join } from 'node:path';
import { serve } from '@hono/node-server';
import { serveStatic } from '@hono/node-server/serve-static';
import { PubSub } from '@ringcast/client';
import { streamChat, type ChatRequest } from '@ringcast/client/ai-sdk';
import { sessionIds, signToken } from '@ringcast/client/token';
import { Hono } from 'hono';
import { bodyLimit } from 'hono/body-limit';
import { csrf } from 'hono/csrf';
import { HTTPException } from 'hono/http-exception';
import { z } from 'zod';
import { accounts, type SignedIn } from './accounts.ts';
import { answer } from './assistant.ts';
import { listChats, loadChat, newChat, roleOf, saveMessages, shareChat } from './store.ts';

const { RINGCAST_URL, JWT_SECRET, OPENAI_MODEL, PORT } = process.env;

const ringcast = new PubSub({
  url: RINGCAST_URL!,
  token: () => signToken(JWT_SECRET!, { user: 'backend', claims: { scope: 'pubsub:service' } }),
});

/** Tells a user's open tabs to fetch their list of chats again. */
function refreshList(user: string): void {
  ringcast.publish(`user.${user}.chats`, { type: 'changed', data: {} }).catch(console.error);
}

function check(user: string, chat: unknown, ...roles: unknown[]): void {
  if (typeof chat !== 'string' || !roles.includes(roleOf(user, chat)))
    throw new HTTPException(404, { message: 'You have no such chat' });
}

const api = new Hono<SignedIn>().use(csrf(), bodyLimit({ maxSize: 4 * 1024 * 1024 })).route('/', accounts);

api.get('/session', (c) => c.json({ user: c.var.user, ringcastUrl: RINGCAST_URL, model: OPENAI_MODEL }));

api.post('/token', async (c) => {
  const { user } = c.var;
  const wanted = sessionIds((await c.req.json<{ topics: unknown } | null>())?.topics);
  const token = await signToken(JWT_SECRET!, {
    user,
    sessions: wanted.filter((id) => roleOf(user, id) === 'owner'),
    sharedSessions: wanted.filter((id) => roleOf(user, id) === 'reader'),
  });
  return c.json({ token });
});

api.post('/chat', async (c) => {
  const { user } = c.var;
  const request = await c.req.json<ChatRequest | null>();
  if (!request) return c.text('The body must be a JSON object', 400);
  check(user, request.id, 'owner');
  const response = await streamChat(ringcast, request, {
    answer: ({ messages, signal }) => answer(user, messages, signal),
    save: (messages) => saveMessages(request.id, messages),
  });
  refreshList(user);
  return response;
});

api.get('/chats', (c) => c.json(listChats(c.var.user)));

api.post('/chats', (c) => c.json({ id: newChat(c.var.user) }));

api.get('/chats/:id', (c) => {
  check(c.var.user, c.req.param('id'), 'owner', 'reader');
  return c.json(loadChat(c.req.param('id')));
});

api.post('/chats/:id/readers', async (c) => {
  const id = c.req.param('id');
  check(c.var.user, id, 'owner');
  const { name } = z.object({ name: z.string() }).parse(await c.req.json());
  if (!shareChat(id, name)) return c.text('Nobody has that name', 404);
  refreshList(name);
  return c.json(loadChat(id).readers);
});

const app = new Hono().route('/api', api).use(serveStatic({ root: join(import.meta.dirname, '../dist') }));

app.onError((error, c) => {
  if (error instanceof HTTPException) return error.getResponse();
  if (error instanceof z.ZodError) return c.text(error.issues[0]!.message, 400);
  if (error instanceof SyntaxError) return c.text('The body is not JSON', 400);
  console.error(error);
  return c.text('Something went wrong on the server', 500);
});

serve({ fetch: app.fetch, hostname: '127.0.0.1', port: Number(PORT || 3000) }, ({ port }) =>
  console.log(`Chat      http://127.0.0.1:${port}`),
).on('error', (error) => {
  console.error(`${error.message}. Set PORT to a free port.`);
  process.exit(1);
});
