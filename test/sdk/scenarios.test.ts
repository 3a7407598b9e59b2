import { existsSync } from 'node:fs';
import { after, before, describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { startDriver } from './drivers/remote-sdk.ts';
import * as connection from './scenarios/connection.ts';
import * as devices from './scenarios/devices.ts';
import * as dialects from './scenarios/dialects.ts';
import * as messages from './scenarios/messages.ts';
import * as presence from './scenarios/presence.ts';
import * as streams from './scenarios/streams.ts';
import * as tokens from './scenarios/tokens.ts';
import { startWorld } from './world.ts';

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const python = path('../../clients/python/.venv/bin/python');
const noPython = !existsSync(python) && 'clients/python/.venv is missing: see docs/python.md';
if (noPython && process.env.CI) throw new Error(noPython);

const SDKS = [
  { name: 'TypeScript over WebSocket', command: [process.execPath, path('drivers/driver.ts'), 'auto'] },
  { name: 'TypeScript over SSE', command: [process.execPath, path('drivers/driver.ts'), 'sse'] },
  { name: 'Python', command: [python, path('drivers/driver.py')], skip: noPython },
];

let world;
before(async () => (world = await startWorld()));
after(() => world.close());

for (const { name, command, skip } of SDKS) {
  describe(name, { skip, concurrency: 6 }, () => {
    let driver;
    before(() => (driver = startDriver(command[0], command.slice(1))));
    after(() => driver.stop());

    for (const { scenarios } of [connection, dialects, messages, presence, streams, tokens, devices]) {
      for (const [title, scenario] of Object.entries(scenarios)) {
        test(title, async (t) => {
          const stage = await world.stage(t);
          const open = async (options = {}) => {
            const client = await driver.open({ url: stage.url, tokens: [world.serviceToken], ...options });
            t.after(() => client.call('close'));
            return client;
          };
          await scenario({ ...stage, open });
        });
      }
    }
  });
}
