import { createHmac } from 'node:crypto';

const ENCODED_KEY_PREFIX = 'whsec_';

/**
 * The headers that sign a request to a backend, in the Standard Webhooks form. A secret that starts
 * with `whsec_` is a key in base64, as that standard's libraries take it; any other is the key itself.
 */
export function signatureHeaders(
  secret: string,
  id: string,
  body: string | Uint8Array,
  nowMs = Date.now(),
): Record<'webhook-id' | 'webhook-timestamp' | 'webhook-signature', string> {
  const key = secret.startsWith(ENCODED_KEY_PREFIX)
    ? Buffer.from(secret.slice(ENCODED_KEY_PREFIX.length), 'base64')
    : secret;
  const timestamp = String(Math.floor(nowMs / 1000));
  const digest = createHmac('sha256', key).update(`${id}.${timestamp}.`).update(body).digest('base64');
  return { 'webhook-id': id, 'webhook-timestamp': timestamp, 'webhook-signature': `v1,${digest}` };
}
