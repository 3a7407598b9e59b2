import { mapClaims } from '../auth/claims.ts';
import { signToken } from '../auth/sign.ts';
import type { Settings } from './settings/index.ts';

const TOKEN_LIFE_SECONDS = 7 * 86_400;

/** What a server with no configured key offers instead. It all ends with the process. */
export interface Development {
  readonly jwtSecret: string;
  readonly userToken: string;
  readonly serviceToken: string;
  readonly adminToken: string;
}

export async function developmentTokens(settings: Settings): Promise<Development> {
  const jwtSecret = settings.jwtSecret!;
  const options = {
    expiresInSeconds: TOKEN_LIFE_SECONDS,
    issuer: settings.iamUrl,
    audience: settings.jwtAudience,
  };
  const sign = (claims: Record<string, unknown>): Promise<string> =>
    signToken(jwtSecret, mapClaims(claims, settings.jwtClaims), options);
  return {
    jwtSecret,
    userToken: await sign({
      sub: 'dev',
      org_id: 'dev',
      sessions: ['demo'],
      spaces: ['demo'],
      rooms: ['general'],
    }),
    serviceToken: await sign({ sub: 'dev-service', scope: settings.serviceScope[0] }),
    adminToken: await sign({ sub: 'dev-admin', scope: settings.adminScope[0] }),
  };
}
