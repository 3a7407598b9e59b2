import { createHmac, createSecretKey, type KeyObject, timingSafeEqual } from 'node:crypto';
import {
  type JWTHeaderParameters,
  jwtVerify,
  type JWTVerifyOptions,
  type JWTVerifyResult,
  type ProtectedHeaderParameters,
  UnsecuredJWT,
} from 'jose';

const UNSECURED_HEADER = Buffer.from('{"alg":"none"}').toString('base64url');

/** The key of HS256 tokens. */
export class SharedSecret {
  readonly #key: KeyObject;

  constructor(secret: string) {
    this.#key = createSecretKey(secret, 'utf8');
  }

  /**
   * jose checks signatures through WebCrypto, whose trip to the thread pool is a sixth of what a connection costs. So a
   * plain token with the right signature has only its claims checked by jose, and any other is all jose's.
   */
  async verify(
    token: string,
    header: ProtectedHeaderParameters,
    options: JWTVerifyOptions,
  ): Promise<JWTVerifyResult> {
    const signedEnd = token.lastIndexOf('.');
    const signature = Buffer.from(token.slice(signedEnd + 1));
    const right = Buffer.from(
      createHmac('sha256', this.#key).update(token.slice(0, signedEnd)).digest('base64url'),
    );
    const isRight = signature.length === right.length && timingSafeEqual(signature, right);
    if (!isRight || header.crit !== undefined) return jwtVerify(token, this.#key, options);
    const { payload } = UnsecuredJWT.decode(
      UNSECURED_HEADER + token.slice(token.indexOf('.'), signedEnd + 1),
      options,
    );
    return { payload, protectedHeader: header as JWTHeaderParameters };
  }
}
