import { randomUUID } from 'node:crypto';
import { SignJWT } from 'jose';

export interface SignOptions {
  readonly expiresInSeconds: number;
  readonly issuer?: string | undefined;
  readonly audience?: string | undefined;
}

/** An HS256 token. It gets a `jti`, so that it can be told from others of the same user. */
export function signToken(
  secret: string,
  claims: Record<string, unknown>,
  options: SignOptions,
): Promise<string> {
  const iat = Math.floor(Date.now() / 1000);
  const registered = { iss: options.issuer, aud: options.audience, jti: randomUUID(), iat };
  return new SignJWT({ ...registered, exp: iat + options.expiresInSeconds, ...claims })
    .setProtectedHeader({ alg: 'HS256', typ: 'JWT' })
    .sign(Buffer.from(secret));
}
