import type { Development } from '../development.ts';

const TOPIC = 'chat.session.demo';

/** What a development server prints. Each command is one line, so that it can be pasted as it is. */
export function developmentBanner(url: string, wsUrl: string, tokens: Development): string {
  const message = '{"type":"notification","data":{"text":"Hello"}}';
  return `
Ringcast is running in development mode: loopback only, with a random secret.
Set JWT_SECRET, IAM_JWKS_URL or API_KEYS to use your own keys.

HTTP and SSE  ${url}
WebSocket     ${wsUrl}

User token (user "dev" in org "dev", owner of ${TOPIC}):
${tokens.userToken}

Service token:
${tokens.serviceToken}

Subscribe in one terminal:
curl -N "${url}/v1/subscribe?topics=${TOPIC}" -H "Authorization: Bearer ${tokens.userToken}"

Publish from another:
curl "${url}/v1/topics/${TOPIC}/messages" -d '${message}' -H "Authorization: Bearer ${tokens.serviceToken}"

Or watch in the console:
${url}/console#token=${tokens.adminToken}
`;
}
