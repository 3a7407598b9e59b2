import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestContext } from 'node:test';
import { eventually } from '../../support/inbox.ts';
import { adminToken, type Clients, serviceToken } from '../../support/server.ts';

export function admin(server: Clients, path: string, body?: unknown) {
  return server.http('POST', `/v1/admin/${path}`, { token: adminToken, body });
}

export function erase(server: Clients, topic: string, token = adminToken) {
  return server.http('DELETE', `/v1/admin/topics/${topic}/history`, { token });
}

/** What REST makes of a token: `ok`, or the error's code. */
export async function verdict(
  server: Clients,
  token = serviceToken,
  topic = 'system.status',
): Promise<string> {
  const { json } = await server.http('GET', `/v1/topics/${topic}/history`, { token });
  return json.code ?? 'ok';
}

/** Each sample under its name and labels, less `ringcast_`. */
export async function scrape(server: Clients): Promise<Record<string, number>> {
  const { text } = await server.http('GET', '/metrics', { token: adminToken });
  const samples = text.split('\n').filter((line) => /^\w/.test(line));
  return Object.fromEntries(
    samples
      .map((line) => line.replace(/^ringcast_/, '').split(' '))
      .map(([name, value]) => [name, Number(value)]),
  );
}

/** Waits until a scrape shows these values, and returns it. */
export async function scraped(server: Clients, expected: Record<string, number>) {
  let last: Record<string, number> = {};
  const names = Object.keys(expected);
  await eventually(
    async () => ((last = await scrape(server)), names.every((name) => last[name] === expected[name])),
  ).catch(() => {
    throw new Error(`Expected ${JSON.stringify(expected)}, but got ${names.map((name) => last[name])}`);
  });
  return last;
}

/** A path in a folder that goes with the test. */
export function scratchFile(t: TestContext, name: string): string {
  const folder = mkdtempSync(join(tmpdir(), 'ringcast-admin-'));
  t.after(() => rmSync(folder, { recursive: true, force: true }));
  return join(folder, name);
}

/** Rules that let every user read these patterns. */
export function rulesFor(...patterns: string[]): string {
  return JSON.stringify({
    rules: patterns.map((pattern) => ({ pattern, require: { authenticated: true } })),
  });
}
