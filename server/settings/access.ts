import { parseApiKeys } from '../../auth/api-keys.ts';
import { parseClaimMap } from '../../auth/claims.ts';
import { duration, httpUrl, optional, secret, setting, text } from './setting.ts';

export const ACCESS_SETTINGS = {
  jwtSecret: secret('JWT_SECRET', optional(text), 'Secret of HS256 tokens.'),
  iamJwksUrl: setting(
    'IAM_JWKS_URL',
    optional(httpUrl),
    undefined,
    'Key set of RS256, ES256 and EdDSA tokens.',
  ),
  iamUrl: setting('IAM_URL', optional(text), undefined, 'The issuer that tokens must name.'),
  jwtAudience: setting('JWT_AUDIENCE', optional(text), undefined, 'The audience that tokens must name.'),
  jwtClaims: setting(
    'JWT_CLAIMS',
    parseClaimMap,
    undefined,
    'Claims under other names, as in org_id=owner,sessions=app.sessions.',
  ),
  apiKeys: secret('API_KEYS', parseApiKeys, 'Service keys, separated by commas.'),
  rulesFile: setting('RULES_FILE', optional(text), undefined, "Access rules in YAML. Default: HIP-56's."),
  authzUrl: setting(
    'AUTHZ_URL',
    optional(httpUrl),
    undefined,
    'A webhook that answers what a token does not say.',
  ),
  authzSecret: secret('AUTHZ_SECRET', optional(text), 'Authenticates the server to AUTHZ_URL.'),
  authzTimeout: setting(
    'AUTHZ_TIMEOUT',
    duration(),
    '2',
    'Deadline for AUTHZ_URL, after which access is denied.',
  ),
  authzCache: setting('AUTHZ_CACHE', duration(0), '60', 'How long an answer of AUTHZ_URL is kept.'),
  authExpiryWarning: setting(
    'AUTH_EXPIRY_WARNING',
    duration(),
    '60',
    'How long before its token expires a connection gets auth.expiring.',
  ),
};
