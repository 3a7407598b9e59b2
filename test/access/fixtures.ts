import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import type { TestContext } from 'node:test';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { pino } from 'pino';
import { parseClaimMap, readIdentity } from '../../auth/claims.ts';

type Scope = Pick<TestContext, 'after'>;

export const topicsOf = (items) => [...new Set(items.map(({ topic }) => topic))].sort();
export const silent = pino({ level: 'silent' });

export const identity = (claims: Record<string, unknown>) => readIdentity(claims, parseClaimMap(''));

export function temporaryFolder(t: Scope): string {
  const folder = mkdtempSync(join(tmpdir(), 'ringcast-'));
  t.after(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function temporaryFile(t: Scope, content: string | Buffer): string {
  const path = join(temporaryFolder(t), 'rules.yaml');
  writeFileSync(path, content);
  return path;
}

type Answer = (body: any, response: ServerResponse, request: IncomingMessage) => unknown;

/** A webhook or key-set host. What `answer` returns is sent as JSON; with `undefined` it answers by itself. */
export async function startAuthority(t: Scope, answer: Answer) {
  const authority = { url: '', calls: [] as any[], answer };
  const server = createServer(async (request, response) => {
    const body = JSON.parse((await text(request)) || 'null');
    authority.calls.push(body);
    const result = await authority.answer(body, response, request);
    if (result !== undefined) response.end(JSON.stringify(result));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  authority.url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
  return authority;
}

export async function providerKey(alg: string, kid?: string) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  return {
    publicKey,
    jwk: { ...(await exportJWK(publicKey)), kid },
    sign: (claims: Record<string, unknown>) =>
      new SignJWT(claims).setProtectedHeader({ alg, kid }).setJti(crypto.randomUUID()).sign(privateKey),
  };
}
