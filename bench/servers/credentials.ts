import { randomBytes } from 'node:crypto';
import { SignJWT, type JWTPayload } from 'jose';
import { ORGANIZATION } from '../load/shape.ts';

/** The HS256 secret of every server that this run starts. */
export const SECRET = randomBytes(32).toString('hex');

const key = await crypto.subtle.importKey(
  'raw',
  Buffer.from(SECRET),
  { name: 'HMAC', hash: 'SHA-256' },
  false,
  ['sign'],
);

export function signToken(claims: JWTPayload): Promise<string> {
  return new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).setExpirationTime('1h').sign(key);
}

export function userClaims(index: number): JWTPayload {
  return { sub: `user${index}`, org_id: ORGANIZATION };
}
