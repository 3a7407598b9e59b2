import { once } from 'node:events';
import { type IncomingMessage, request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { isRecord } from '../../core/access/shape.ts';
import { type Advice, adviceIn } from '../../core/streams/advice.ts';
import { decodeText } from '../../core/text.ts';
import { signatureHeaders } from '../../auth/signature.ts';

const MAX_REFUSAL_BYTES = 16 * 1024;
const MAX_MESSAGE_CHARS = 2000;
const CODES: Readonly<Record<number, string>> = {
  400: 'invalid_request',
  403: 'forbidden',
  404: 'not_found',
  422: 'invalid_request',
  429: 'rate_limited',
};

export interface Backend {
  readonly url: string;
  readonly secret: string;
}

/** Why a run failed, as its readers are told. */
export interface RunFailure extends Advice {
  readonly code: string;
  readonly message: string;
}

/** Resolves with the answer's headers. No redirect is followed, and `signal` closes the connection. */
export async function callBackend(
  { url, secret }: Backend,
  runId: string,
  body: string,
  signal: AbortSignal,
): Promise<IncomingMessage> {
  const headers = {
    'content-type': 'application/json',
    'user-agent': 'ringcast',
    ...signatureHeaders(secret, runId, body),
  };
  const send = new URL(url).protocol === 'https:' ? httpsRequest : httpRequest;
  // A connection of its own: a kept one may turn out to be closed, and a run must not be sent twice.
  const request = send(url, { method: 'POST', headers, signal, agent: false });
  request.on('error', () => {}).end(body);
  const [response] = (await once(request, 'response')) as [IncomingMessage];
  return response.on('error', () => {});
}

/** Only a JSON body's known fields are passed on, from under `error` or not: an error page may hold anything. */
export async function failureOf(response: IncomingMessage): Promise<RunFailure> {
  const status = response.statusCode!;
  const body = await readRefusal(response).catch(() => undefined);
  const outer = isRecord(body) ? body : {};
  const fields = isRecord(outer.error) ? { ...outer, ...outer.error } : outer;
  const { code, message } = fields;
  const header = response.headers['retry-after'] ?? '';
  const isMeant = typeof message === 'string' && (status < 500 || typeof code === 'string');
  return {
    code: isMeant && typeof code === 'string' ? code.slice(0, 128) : (CODES[status] ?? 'agent_failed'),
    message: isMeant
      ? message.slice(0, MAX_MESSAGE_CHARS)
      : `The agent backend answered with status ${status}`,
    ...(/^\d{1,9}$/.test(header) && { retry_after_ms: Number(header) * 1000 }),
    ...(isMeant && adviceIn(fields)),
  };
}

async function readRefusal(response: IncomingMessage): Promise<unknown> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of response) {
    bytes = Buffer.concat([bytes, chunk as Buffer]);
    if (bytes.length > MAX_REFUSAL_BYTES) return undefined;
  }
  return JSON.parse(decodeText(bytes));
}
