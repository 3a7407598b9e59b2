import { createHmac, createSecretKey, type KeyObject, timingSafeEqual } from 'node:crypto';
import {
  type JWTHeaderParameters,
  type JWTPayload,
  jwtVerify,
  type JWTVerifyOptions,
  type JWTVerifyResult,
} from 'jose';
import { asList, isRecord } from '../core/access/shape.ts';

/** Each library that signs tokens writes one header. */
const MAX_KNOWN_HEADERS = 16;
const SIGNATURE_LENGTH = 43;
const COMPACT_FORM = /^[\w-]+\.[\w-]+\.[\w-]{43}$/;

/** The key of HS256 tokens. */
export class SharedSecret {
  readonly #key: KeyObject;
  /** The headers of tokens that jose has accepted, by their encoded form. */
  readonly #headers = new Map<string, JWTHeaderParameters>();
  readonly #given = Buffer.alloc(SIGNATURE_LENGTH);
  readonly #right = Buffer.alloc(SIGNATURE_LENGTH);

  constructor(secret: string) {
    this.#key = createSecretKey(secret, 'utf8');
  }

  async verify(token: string, options: JWTVerifyOptions): Promise<JWTVerifyResult> {
    const verified = await jwtVerify(token, this.#key, options);
    if (this.#headers.size === MAX_KNOWN_HEADERS) this.#headers.clear();
    this.#headers.set(token.slice(0, token.indexOf('.')), verified.protectedHeader);
    return verified;
  }

  /**
   * Accepts a token that `verify` surely would, without WebCrypto's trip to the thread pool for each
   * connection. It refuses none: every doubt is left to jose, which names the fault.
   */
  recognize(token: string, { issuer }: JWTVerifyOptions): JWTVerifyResult | undefined {
    const headerEnd = token.indexOf('.');
    const protectedHeader = this.#headers.get(token.slice(0, headerEnd));
    if (protectedHeader === undefined || !COMPACT_FORM.test(token)) return undefined;
    const signedEnd = token.length - SIGNATURE_LENGTH - 1;
    const signature = createHmac('sha256', this.#key).update(token.slice(0, signedEnd)).digest('base64url');
    this.#right.write(signature, 'latin1');
    this.#given.write(token.slice(signedEnd + 1), 'latin1');
    if (!timingSafeEqual(this.#given, this.#right)) return undefined;
    const payload = claimsOf(token.slice(headerEnd + 1, signedEnd));
    if (payload === undefined || !isInForce(payload)) return undefined;
    return issuer === undefined || asList(issuer).includes(payload.iss)
      ? { payload, protectedHeader }
      : undefined;
  }
}

function claimsOf(encoded: string): JWTPayload | undefined {
  const json = Buffer.from(encoded, 'base64url').toString();
  // Node passes over a stray character, and replaces what is not UTF-8.
  if (encoded.length % 4 === 1 || json.includes('\ufffd')) return undefined;
  try {
    const claims: unknown = JSON.parse(json);
    return isRecord(claims) ? claims : undefined;
  } catch {
    return undefined;
  }
}

function isInForce({ iat = 0, nbf = 0, exp = Infinity }: JWTPayload): boolean {
  if (typeof iat !== 'number' || typeof nbf !== 'number' || typeof exp !== 'number') return false;
  const nowSeconds = Date.now() / 1000;
  return nbf <= nowSeconds && nowSeconds < exp;
}
