import type { TestContext } from 'node:test';
import { CHECKOUT, launch, SYSTEM_ENV } from '../packaging/program.ts';
import { Clients, SECRET } from '../support/server.ts';

/** Runs the example by its one command. The empty settings win over a `.env` in the checkout. */
export async function startExample(t: TestContext, settings: Record<string, string> = {}) {
  const usual = { PORT: '0', JWT_SECRET: SECRET, AGENT_SECRET: '', RINGCAST_URL: '', OPENAI_BASE_URL: '' };
  const program = launch(t, CHECKOUT, ['npm', 'run', 'example'], { ...SYSTEM_ENV, ...usual, ...settings });
  const url = await program.prints(/^Ringcast +(http\S+)/);
  const ringcast = new Clients(url, `${url.replace('http', 'ws')}/ws`);
  t.after(() => ringcast.closeClients());
  return { url: await program.prints(/^Chat +(http\S+)/), ringcast };
}
