import http, { type ClientRequest, type IncomingMessage } from 'node:http';
import https from 'node:https';
import { decodeText } from '../core/text.ts';

const MAX_ANSWER_BYTES = 1024 * 1024;

export interface JsonRequest {
  readonly timeoutMs: number;
  /** JSON text, for a POST. Without it the request is a GET. */
  readonly body?: string;
  readonly bearer?: string | undefined;
}

export class StatusError extends Error {
  readonly status: number;

  constructor(status: number) {
    super(`it answered with status ${status}`);
    this.status = status;
  }
}

/** Asks an outside authority. A failure's message quotes neither URL nor answer, so it is safe to log. */
export async function fetchJson(url: string, request: JsonRequest): Promise<unknown> {
  const bytes = await call(new URL(url), request);
  try {
    return JSON.parse(decodeText(bytes));
  } catch {
    throw new Error('its answer is not JSON');
  }
}

/**
 * Not `fetch`, which takes several times the CPU for a call, and users can cause many.
 * No redirect is followed: it would hand the decision to a host that nobody configured.
 */
function call(url: URL, { timeoutMs, body, bearer }: JsonRequest): Promise<Buffer> {
  const headers = {
    accept: 'application/json',
    'user-agent': 'Ringcast',
    ...(bearer && { authorization: `Bearer ${bearer}` }),
    ...(body !== undefined && { 'content-type': 'application/json' }),
  };
  const options = { method: body === undefined ? 'GET' : 'POST', headers };
  let timer: NodeJS.Timeout;
  return new Promise<Buffer>((resolve, reject) => {
    let current: ClientRequest;
    const giveUp = (error: Error): void => {
      reject(error);
      current.removeAllListeners('error').on('error', ignore).destroy();
    };
    const send = (): void => {
      current = (url.protocol === 'https:' ? https : http).request(url, options);
      current.on('error', ({ code }: NodeJS.ErrnoException) => {
        // The other side may close an idle connection just as it is used, and asking twice does no harm.
        if (current.reusedSocket && code === 'ECONNRESET') send();
        else reject(unreachable(code));
      });
      current.on('response', (response) => {
        current.removeAllListeners('error').on('error', ignore);
        const status = response.statusCode!;
        if (status < 300) return readAnswer(response, resolve, giveUp);
        // A denial may be a 403, whose connection is worth keeping.
        readAnswer(response, ignore, giveUp);
        reject(new StatusError(status));
        setImmediate(() => response.complete || current.destroy());
      });
      current.end(body);
    };
    send();
    timer = setTimeout(() => giveUp(new Error('it did not answer in time')), timeoutMs);
  }).finally(() => clearTimeout(timer));
}

function readAnswer(
  response: IncomingMessage,
  done: (bytes: Buffer) => void,
  failed: (error: Error) => void,
): void {
  const chunks: Buffer[] = [];
  let sizeBytes = 0;
  response.on('data', (chunk: Buffer) => {
    if ((sizeBytes += chunk.length) <= MAX_ANSWER_BYTES) chunks.push(chunk);
    else failed(new Error(`its answer is over ${MAX_ANSWER_BYTES} bytes`));
  });
  response.on('end', () => done(Buffer.concat(chunks)));
  response.on('error', ({ code }: NodeJS.ErrnoException) => failed(unreachable(code)));
}

function unreachable(code = 'no connection'): Error {
  return new Error(`it could not be reached (${code})`);
}

function ignore(): void {}
