import type { Untyped } from '../protocol.ts';

/**
 * What the provider said, from an error that its client threw: an object with a `message`, and a `code`,
 * `type` or `status`. Undefined for any other error, which is the application's and not for readers to see.
 */
export function providerError(thrown: Untyped): object | undefined {
  // The AI SDK wraps the last of its retries.
  const error = thrown?.lastError ?? thrown;
  if (!(error instanceof Error)) return undefined;
  const { name, message, error: body, status, status_code, statusCode, $fault } = error as Untyped;
  if ($fault) return { code: name, message };
  // OpenAI and Anthropic give the body, and no status for an error in mid-answer.
  const hasBody = body && ('status' in error || status_code);
  if (!hasBody && typeof (status ?? statusCode) !== 'number') return undefined;
  // Google gives it inside the message.
  const said = hasBody
    ? body
    : parsed((error as Untyped).responseBody ?? message.slice(message.indexOf('{')));
  if (!said && !/API|Api/.test(name + error.constructor.name) && !('headers' in error)) return undefined;
  const details = said?.error ?? said;
  return typeof details === 'string' ? { message: details } : { message, ...details };
}

function parsed(json: string): Untyped {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}
