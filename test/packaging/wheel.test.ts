import assert from 'node:assert/strict';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { temporaryFolder } from '../access/fixtures.ts';
import { serviceToken, startTestServer } from '../support/server.ts';
import { CHECKOUT, run } from './program.ts';

const TOOLS = join(CHECKOUT, 'clients/python/.venv/bin');
const skip = !process.env.CI && !existsSync(TOOLS) && 'clients/python/.venv is absent';

test(
  'the Python SDK installs from its wheel into an empty environment, with types, and runs',
  { skip },
  async (t) => {
    await using server = await startTestServer();
    const folder = temporaryFolder(t);
    const [pip, python] = [join(TOOLS, 'pip'), join(folder, 'venv/bin/python')];
    await run(folder, [pip, 'wheel', '--no-deps', join(CHECKOUT, 'clients/python')]);
    const wheel = readdirSync(folder).find((name) => name.endsWith('-py3-none-any.whl'))!;
    await run(folder, [join(TOOLS, 'python'), '-m', 'venv', '--without-pip', 'venv']);
    await run(folder, [pip, '--python', python, 'install', '--no-compile', wheel]);
    writeFileSync(
      join(folder, 'app.py'),
      `import asyncio
from ringcast import PubSubClient

async def main() -> None:
    async with PubSubClient(url="${server.wsUrl}", token="${serviceToken}") as client:
        await client.publish("news", {"data": "from the wheel"})

asyncio.run(main())
`,
    );

    await run(folder, [python, 'app.py']);
    assert.equal(
      (await server.http('GET', '/v1/topics/news/history')).json.messages[0].data,
      'from the wheel',
    );
    // In strict mode, mypy refuses to import a package that has no types.
    assert.match(
      await run(folder, [join(TOOLS, 'mypy'), '--strict', '--python-executable', python, 'app.py']),
      /^Success/,
    );
  },
);
