import { RingcastError } from '../error.ts';
import { idempotencyKey } from '../idempotency.ts';
import { topicSegment } from '../topic.ts';

export interface TokenClaims {
  /** The user's id. */
  user: string | number;
  org?: string | number;
  /** Shown in presence, like `picture`. */
  name?: string;
  picture?: string;
  /** The ids of the conversations that the user owns: they may read `chat.session.<id>`, and stop its answers. */
  sessions?: (string | number)[];
  /** The ids of the conversations that they may only read. */
  sharedSessions?: (string | number)[];
  agents?: (string | number)[];
  spaces?: (string | number)[];
  rooms?: (string | number)[];
  /** Topics or wildcards that they may read, whatever the rules say. */
  subscribe?: string[];
  /** Topics or wildcards in which they may publish, and stop answers. */
  publish?: string[];
  /** Default 3,600. */
  expiresInSeconds?: number;
  /** Further claims as they are, such as `iss` and `aud` for a server that expects them. */
  claims?: Record<string, unknown>;
}

const LISTS = ['sessions', 'sharedSessions', 'agents', 'spaces', 'rooms', 'subscribe', 'publish'] as const;
const FIELDS = ['user', 'org', 'name', 'picture', 'expiresInSeconds', 'claims', ...LISTS];

const utf8 = (text: string) => new TextEncoder().encode(text);

function base64url(bytes: Uint8Array): string {
  const base64 = btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(''));
  return base64.replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '');
}

function faultOf(secret: unknown, given: TokenClaims): string | undefined {
  if (typeof secret !== 'string' || !secret) return "needs the server's JWT_SECRET as its first argument";
  const unknown = Object.keys(given ?? {}).find((field) => !FIELDS.includes(field));
  if (unknown) return `has no option "${unknown}"; it takes ${FIELDS.join(', ')}`;
  if (!(typeof given?.user === 'string' ? given.user : Number.isSafeInteger(given?.user)))
    return 'needs "user", the id of the user';
  const notList = LISTS.find((field) => !Array.isArray(given[field] ?? []));
  if (notList) return `needs "${notList}" as an array`;
  return Number.isFinite(given.expiresInSeconds ?? 0) ? undefined : 'needs "expiresInSeconds" as a number';
}

/** For backends: a user's token, signed with the server's `JWT_SECRET`. The secret must never reach a page. */
export async function signToken(secret: string, given: TokenClaims): Promise<string> {
  const fault = faultOf(secret, given);
  if (fault) throw new RingcastError('invalid_request', `signToken ${fault}`);
  const { user, org, sharedSessions, subscribe, publish, expiresInSeconds = 3600, claims, ...others } = given;
  const iat = Math.floor(Date.now() / 1000);
  const payload = {
    sub: String(user),
    org_id: org,
    shared_sessions: sharedSessions,
    pubsub: (subscribe ?? publish) && { subscribe, publish },
    ...others,
    // Lets an administrator revoke this token alone.
    jti: idempotencyKey(),
    iat,
    exp: iat + expiresInSeconds,
    ...claims,
  };
  const parts = [{ alg: 'HS256', typ: 'JWT' }, payload].map((part) => base64url(utf8(JSON.stringify(part))));
  const signed = parts.join('.');
  const hmac = { name: 'HMAC', hash: 'SHA-256' };
  const key = await crypto.subtle.importKey('raw', utf8(secret), hmac, false, ['sign']);
  return `${signed}.${base64url(new Uint8Array(await crypto.subtle.sign(hmac, key, utf8(signed))))}`;
}

/** The ids of the conversations among a token request's topics. They come from a page, so may be anything. */
export function sessionIds(topics: unknown): string[] {
  const ids = (Array.isArray(topics) ? topics : []).flatMap((topic) => {
    const segment = typeof topic === 'string' && /^chat\.session\.([\w-]+)$/.exec(topic)?.[1];
    return segment ? (idOf(segment) ?? []) : [];
  });
  return [...new Set(ids)];
}

/** Undoes `topicSegment`. */
function idOf(segment: string): string | undefined {
  if (!segment.startsWith('--')) return segment;
  try {
    const binary = atob(segment.slice(2).replaceAll('-', '+').replaceAll('_', '/'));
    const id = new TextDecoder().decode(Uint8Array.from(binary, (character) => character.charCodeAt(0)));
    return id && topicSegment(id) === segment ? id : undefined;
  } catch {
    return undefined;
  }
}
