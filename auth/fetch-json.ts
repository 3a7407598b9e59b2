import { decodeText } from '../core/text.ts';

const MAX_ANSWER_BYTES = 1024 * 1024;

export interface JsonRequest {
  readonly signal: AbortSignal;
  /** Sent as JSON in a POST. Without it the request is a GET. */
  readonly body?: unknown;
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
  let bytes: Buffer;
  try {
    bytes = await readAnswer(await send(new URL(url), request));
  } catch (error) {
    if (request.signal.aborted) throw new Error('it did not answer in time', { cause: error });
    if (!(error instanceof TypeError)) throw error;
    const code = (error.cause as { code?: string } | undefined)?.code ?? 'no connection';
    throw new Error(`it could not be reached (${code})`, { cause: error });
  }
  try {
    return JSON.parse(decodeText(bytes));
  } catch {
    throw new Error('its answer is not JSON');
  }
}

function send(url: URL, { signal, body, bearer }: JsonRequest): Promise<Response> {
  const headers: Record<string, string> = { accept: 'application/json' };
  if (url.username || url.password) {
    headers.authorization = `Basic ${Buffer.from(decodeURIComponent(`${url.username}:${url.password}`)).toString('base64')}`;
    url.username = url.password = '';
  }
  if (bearer) headers.authorization = `Bearer ${bearer}`;
  // A redirect would hand the decision to a host that nobody configured.
  const options = { headers, signal, redirect: 'manual' } as const;
  if (body === undefined) return fetch(url, options);
  headers['content-type'] = 'application/json';
  return fetch(url, { ...options, method: 'POST', body: JSON.stringify(body) });
}

async function readAnswer(response: Response): Promise<Buffer> {
  if (!response.ok) {
    await response.body?.cancel();
    throw new StatusError(response.status);
  }
  const chunks: Uint8Array[] = [];
  let sizeBytes = 0;
  for await (const chunk of response.body ?? []) {
    sizeBytes += chunk.length;
    if (sizeBytes > MAX_ANSWER_BYTES) throw new Error(`its answer is over ${MAX_ANSWER_BYTES} bytes`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
