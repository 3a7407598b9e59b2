import { randomUUID } from 'node:crypto';
import { request, type ClientRequest } from 'node:http';
import { json } from 'node:stream/consumers';
import { eventually } from '../../support/inbox.ts';
import { serviceToken, token, type Clients } from '../../support/server.ts';

/** A pipe request whose body a test writes piece by piece. */
export class Pipe {
  readonly request: ClientRequest;
  /** The answer's status and fields; `http` is 0 if the request broke instead. */
  readonly answer: Promise<any>;

  constructor(server: { url: string }, topic: string, query = 'id=s', headers: object = {}) {
    this.request = request(`${server.url}/v1/topics/${topic}/streams?${query}`, {
      method: 'POST',
      agent: false,
      headers: { authorization: `Bearer ${serviceToken}`, connection: 'keep-alive', ...headers },
    });
    this.request.setNoDelay(true);
    this.request.flushHeaders();
    this.answer = new Promise((resolve) => {
      let answered = false;
      this.request.on('error', () => answered || resolve({ http: 0 }));
      this.request.on('response', async (response) => {
        answered = true;
        resolve({ http: response.statusCode, ...((await json(response)) as object) });
      });
    });
  }

  write(piece: string | Uint8Array): this {
    this.request.write(piece);
    return this;
  }

  end(piece: string | Uint8Array = ''): Promise<any> {
    this.request.end(piece);
    return this.answer;
  }
}

/** A chat topic that no other test uses, and a token for its owner. */
export async function newChat(): Promise<{ topic: string; id: string; owner: string }> {
  const id = randomUUID();
  return { topic: `chat.session.${id}`, id, owner: await token({ sub: `owner-${id}`, sessions: [id] }) };
}

export async function stateOf(server: Clients, topic: string, id = 's'): Promise<any> {
  return (await server.http('GET', `/v1/topics/${topic}/streams/${id}`)).json;
}

/** Waits until the server holds this text for the stream. */
export function holds(server: Clients, topic: string, content: string, id = 's'): Promise<unknown> {
  return eventually(async () => (await stateOf(server, topic, id)).content === content);
}
