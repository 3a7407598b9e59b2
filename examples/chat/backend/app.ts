import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import type { PubSub } from '@ringcast/client';
import { serveRun } from './agent.ts';
import { ask } from './conversation.ts';
import { HttpError, parseObject, readBody, sendJson } from './http.ts';
import type { Model } from './model.ts';
import type { Files } from './page.ts';

export interface App {
  readonly ringcast: PubSub;
  readonly ringcastUrl: string;
  readonly model: Model;
  readonly agentSecret: string;
  readonly files: Files;
  sign(claims: Record<string, unknown>): Promise<string>;
}

export function createApp(app: App): RequestListener {
  return (request, response) =>
    route(app, request, response).catch((error: Error) => {
      if (response.headersSent) return void response.destroy();
      const { status, code } = error instanceof HttpError ? error : { status: 500, code: 'internal' };
      sendJson(response, status, { code, message: error.message });
    });
}

async function route(app: App, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const path = request.url!.split('?')[0]!;
  const file = app.files.get(path);
  if (file) return void response.writeHead(200, { 'content-type': file.type }).end(file.text);
  switch (`${request.method} ${path}`) {
    case 'POST /api/session':
      return sendJson(response, 200, await openSession(app, parseObject(await readBody(request))));
    case 'POST /api/questions':
      return sendJson(response, 202, await takeQuestion(app, parseObject(await readBody(request))));
    case 'POST /agent':
      return serveRun(app, request, response);
    default:
      throw new HttpError(404, 'not_found', 'There is no such route');
  }
}

/** The token lets its holder read this one session and stop its answers. */
async function openSession({ ringcastUrl, model, sign }: App, body: Record<string, unknown>) {
  const session = sessionOf(body);
  return {
    url: ringcastUrl,
    token: await sign({ sub: `guest-${session}`, name: 'Guest', sessions: [session] }),
    model: { name: model.name, scripted: model.scripted },
  };
}

async function takeQuestion({ ringcast, model }: App, body: Record<string, unknown>) {
  const { text } = body;
  if (typeof text !== 'string' || text.trim() === '')
    throw new HttpError(400, 'invalid_request', '"text" must hold a question');
  return { id: await ask(ringcast, model, `chat.session.${sessionOf(body)}`, text) };
}

/** Whoever knows a session's id owns it here. A real backend checks its own login at this point. */
function sessionOf({ session }: Record<string, unknown>): string {
  if (typeof session === 'string' && /^\w[\w-]{0,63}$/.test(session)) return session;
  throw new HttpError(400, 'invalid_request', '"session" must be up to 64 letters, digits, "_" and "-"');
}
