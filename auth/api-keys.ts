import { createHash, timingSafeEqual } from 'node:crypto';
import { parseGrants, type Grants } from '../core/access/grants.ts';
import type { Identity } from '../core/access/identity.ts';
import { asId, isRecord, within } from '../core/access/shape.ts';

export interface ApiKey {
  /** The sender id. Two keys may share one, which is how a key is rotated. */
  readonly name: string;
  readonly key: string;
  readonly admin: boolean;
  readonly grants: Grants | undefined;
}

const FIELDS = ['key', 'name', 'admin', 'subscribe', 'publish'];

/** Reads `key,name:key`, or a JSON list of `{key, name?, admin?, subscribe?, publish?}`. Errors quote no key. */
export function parseApiKeys(text: string): ApiKey[] {
  const entries = /^\s*[[{]/.test(text)
    ? parseJsonList(text)
    : text.split(/[,\r\n]/).filter((entry) => entry.trim());
  const keys = entries.map((entry, index) => within(`key ${index + 1}`, () => parseEntry(entry, index)));
  const seen = new Set<string>();
  for (const [index, { key }] of keys.entries()) {
    if (seen.has(key)) throw new Error(`key ${index + 1}: expected each key once`);
    seen.add(key);
  }
  if (keys.some(({ name }) => seen.has(name)))
    throw new Error('expected names, which are public, to differ from keys');
  return keys;
}

function parseJsonList(text: string): unknown[] {
  try {
    return [JSON.parse(text)].flat();
  } catch {
    throw new Error(
      'expected keys separated by commas, or valid JSON such as [{"name": "billing", "key": "…"}]',
    );
  }
}

function parseEntry(entry: unknown, index: number): ApiKey {
  const fields = typeof entry === 'string' ? splitName(entry) : entry;
  if (!isRecord(fields) || Object.keys(fields).some((field) => !FIELDS.includes(field)))
    throw new Error(`expected an object with only ${FIELDS.join(', ')}`);
  const { key, admin = false } = fields;
  const name = asId(fields.name ?? `api-key-${index + 1}`);
  if (typeof key !== 'string' || !/^[!-~]+$/.test(key))
    throw new Error('expected a key of printable ASCII with no spaces, and commas between keys');
  if (name === undefined) throw new Error('expected a name that is not empty');
  if (typeof admin !== 'boolean') throw new Error('expected "admin" to be true or false');
  return {
    name,
    key,
    admin,
    grants: 'subscribe' in fields || 'publish' in fields ? parseGrants(fields) : undefined,
  };
}

function splitName(entry: string): { name?: string; key: string } {
  const colon = entry.indexOf(':');
  if (colon < 0) return { key: entry.trim() };
  return { name: entry.slice(0, colon).trim(), key: entry.slice(colon + 1).trim() };
}

/** Finds the service behind a key, in a time that tells nothing of the keys: digests have one length. */
export function createKeyLookup(keys: readonly ApiKey[]): (candidate: string) => Identity | undefined {
  const known = keys.map((apiKey) => ({ digest: sha256(apiKey.key), identity: identityOf(apiKey) }));
  return (candidate) => {
    if (known.length === 0) return undefined;
    const digest = sha256(candidate);
    return known.filter((entry) => timingSafeEqual(entry.digest, digest))[0]?.identity;
  };
}

function sha256(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}

function identityOf({ name, admin, grants }: ApiKey): Identity {
  return {
    kind: 'service',
    id: name,
    admin,
    orgId: undefined,
    name,
    avatarUrl: undefined,
    tokenId: undefined,
    issuedAtMs: undefined,
    expiresAtMs: Infinity,
    sessions: [],
    sharedSessions: [],
    agents: [],
    spaces: [],
    rooms: [],
    grants,
  };
}
