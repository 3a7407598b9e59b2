import { parseApiKeys } from '../../auth/api-keys.ts';
import { parseClaimMap } from '../../auth/claims.ts';
import { DEFAULT_SCOPES, parseScopeNames } from '../../auth/scopes.ts';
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
  jwtAudience: setting(
    'JWT_AUDIENCE',
    optional(text),
    undefined,
    'The audience that tokens must name; or several, separated by commas.',
  ),
  jwtClaims: setting(
    'JWT_CLAIMS',
    parseClaimMap,
    undefined,
    'Claims under other names, as in org_id=owner,sessions=app.sessions.',
  ),
  serviceScope: setting(
    'SERVICE_SCOPE',
    parseScopeNames,
    DEFAULT_SCOPES.serviceScope[0],
    "The scope of a service's token; or several, separated by commas.",
  ),
  adminScope: setting(
    'ADMIN_SCOPE',
    parseScopeNames,
    DEFAULT_SCOPES.adminScope[0],
    "The same for an admin's.",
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
    'How long before its token expires a connection gets auth.expiring. Less for a short-lived token.',
  ),
};
