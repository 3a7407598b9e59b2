import type { TestContext } from 'node:test';
import { CHECKOUT, launch, SYSTEM_ENV } from '../packaging/program.ts';
import { SECRET } from '../support/server.ts';

/** Runs an example by its one command. The empty settings win over a `.env` in the checkout. */
export function startExample(t: TestContext, script: string[], settings: Record<string, string> = {}) {
  const usual = { PORT: '0', JWT_SECRET: SECRET, AGENT_SECRET: '', RINGCAST_URL: '', OPENAI_BASE_URL: '' };
  return launch(t, CHECKOUT, ['npm', 'run', ...script], { ...SYSTEM_ENV, ...usual, ...settings });
}
