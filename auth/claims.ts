import type { JWTPayload } from 'jose';
import { parseGrants } from '../core/access/grants.ts';
import type { Identity } from '../core/access/identity.ts';
import { asId, asList, isRecord } from '../core/access/shape.ts';
import { quote } from '../core/errors.ts';
import { DEFAULT_SCOPES, type Scopes } from './scopes.ts';

const CLAIMS = [
  'sub',
  'org_id',
  'name',
  'picture',
  'sessions',
  'shared_sessions',
  'agents',
  'spaces',
  'rooms',
  'scope',
  'pubsub',
] as const;
const MAX_ID_LENGTH = 512;
/** Shared by every identity that lacks a list, which saves memory on each connection. */
const NONE: readonly string[] = [];

export type Claim = (typeof CLAIMS)[number];

/** For each claim that Ringcast reads, the name or dotted path under which tokens carry it. */
export type ClaimMap = Readonly<Record<Claim, string>>;

/** Reads `org_id=owner,sessions=app.sessions`. A claim that is not named keeps its own name. */
export function parseClaimMap(text: string): ClaimMap {
  const map = Object.fromEntries(CLAIMS.map((claim) => [claim, claim])) as Record<Claim, string>;
  for (const entry of text.split(/[,\r\n]/).filter((part) => part.trim())) {
    const [, name, source] = /^\s*(\w+)\s*=\s*(\S+)\s*$/.exec(entry) ?? [];
    if (!name || !source) throw new Error('expected pairs such as "org_id=owner,sessions=app.sessions"');
    const claim = CLAIMS.find((known) => known === name);
    if (!claim) throw new Error(`expected one of ${CLAIMS.join(', ')} before "=", not ${quote(name)}`);
    map[claim] = source;
  }
  return map;
}

/** Moves claims from their default names to those under which `map` has them read. */
export function mapClaims(claims: Record<string, unknown>, map: ClaimMap): Record<string, unknown> {
  const nameOf = (claim: string) => (Object.hasOwn(map, claim) ? map[claim as Claim] : claim);
  const given = Object.entries(claims).filter(([, value]) => value !== undefined);
  return Object.fromEntries(given.map(([claim, value]) => [nameOf(claim), value]));
}

/** Who a verified token stands for. Throws an error that names the claim at fault. */
export function readIdentity(payload: JWTPayload, map: ClaimMap, named: Scopes = DEFAULT_SCOPES): Identity {
  const scopes = read(payload, map.scope, parseScopes);
  const admin = named.adminScope.some((scope) => scopes.includes(scope));
  const kind = admin || named.serviceScope.some((scope) => scopes.includes(scope)) ? 'service' : 'user';
  // Some providers give a client-credentials token no subject.
  const clientId = kind === 'service' ? (payload.client_id ?? payload.azp) : undefined;
  const id = read(payload, map.sub, (value) => parseId(value ?? clientId));
  return {
    kind,
    id,
    admin,
    orgId: read(payload, map.org_id, parseOrganization),
    name: read(payload, map.name, asId) ?? id,
    avatarUrl: read(payload, map.picture, asId),
    tokenId: asId(payload.jti),
    issuedAtMs: payload.iat === undefined ? undefined : Math.floor(payload.iat * 1000),
    expiresAtMs: Math.floor((payload.exp ?? Infinity) * 1000),
    sessions: read(payload, map.sessions, parseIds),
    sharedSessions: read(payload, map.shared_sessions, parseIds),
    agents: read(payload, map.agents, parseIds),
    spaces: read(payload, map.spaces, parseIds),
    rooms: read(payload, map.rooms, parseIds),
    grants: read(payload, map.pubsub, (value) => (value === undefined ? undefined : parseGrants(value))),
  };
}

function read<Value>(payload: JWTPayload, path: string, parse: (value: unknown) => Value): Value {
  try {
    return parse(findClaim(payload, path) ?? undefined);
  } catch (error) {
    throw new Error(`claim ${quote(path)}: ${(error as Error).message}`, { cause: error });
  }
}

/** A name may itself hold dots, as `https://example.com/org` does, so the longest name is tried first. */
function findClaim(holder: unknown, path: string): unknown {
  if (!isRecord(holder)) return undefined;
  if (Object.hasOwn(holder, path)) return holder[path];
  if (!path.includes('.')) return undefined;
  for (let dot = path.lastIndexOf('.'); dot > 0; dot = path.lastIndexOf('.', dot - 1)) {
    const name = path.slice(0, dot);
    if (Object.hasOwn(holder, name)) return findClaim(holder[name], path.slice(dot + 1));
  }
  return undefined;
}

function parseScopes(value: unknown): readonly string[] {
  if (value === undefined) return NONE;
  return asList(value).flatMap((scope) => (typeof scope === 'string' ? scope.split(' ') : []));
}

/** Keycloak lists a user's organizations, or keys an object of objects by their aliases. */
function parseOrganization(value: unknown): string | undefined {
  // A record such as {"id": "acme"} is not one: its field's name would be everyone's organization.
  const isKeyed = isRecord(value) && Object.values(value).every(isRecord);
  const ids = isKeyed ? Object.keys(value) : asList(value);
  if (ids.length > 1) throw new Error(`names ${ids.length} organizations; ask for a token with one`);
  return ids.length === 0 ? undefined : parseId(ids[0]);
}

function parseId(value: unknown): string {
  const id = asId(value);
  if (id !== undefined && id.length <= MAX_ID_LENGTH) return id;
  if (value === undefined) throw new Error('is missing');
  throw new Error(`expected an id: text of 1 to ${MAX_ID_LENGTH} characters, or a whole number below 2^53`);
}

function parseIds(value: unknown): readonly string[] {
  const ids = value === undefined ? NONE : asList(value).map(parseId);
  return ids.length > 0 ? ids : NONE;
}
