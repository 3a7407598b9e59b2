import type { JWTVerifyResult } from 'jose';
import { quote } from '../core/errors.ts';

/** As Casdoor, Django, Cognito, Keycloak and Flask spell it. */
const TYPE_FIELD = /^(?:token[_-]?(?:type|use)|type?)$/i;
const OTHER_PURPOSE = /(?:^|[:/])(?:refresh|rt|offline|id|identity|logout)(?:[ _-]?token)?(?:\+jwt)?$/i;

/** Providers sign refresh and ID tokens with the same key as access tokens; only a marker tells them apart. */
export function checkAccessToken({ payload, protectedHeader }: JWTVerifyResult): void {
  checkFields(payload);
  checkFields(protectedHeader);
}

function checkFields(fields: Record<string, unknown>): void {
  for (const field in fields) {
    const value = fields[field];
    if (typeof value === 'string' && TYPE_FIELD.test(field) && OTHER_PURPOSE.test(value))
      throw new Error(`it is not an access token (${field} is ${quote(value)})`);
  }
}
