import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ESLint } from 'eslint';
import { CHECKOUT } from './program.ts';

const eslint = new ESLint({ cwd: CHECKOUT });

async function refusals(filePath: string, specifier: string): Promise<number> {
  const [{ messages }] = await eslint.lintText(`import '${specifier}';\nawait import('${specifier}');\n`, {
    filePath,
  });
  return messages.length;
}

test('lint refuses an import against the layers, static or dynamic', async () => {
  for (const [file, specifier] of [
    ['core/a.ts', '../actors/shard.ts'],
    ['core/a.ts', 'node:fs'],
    ['actors/topic/a.ts', '../../transports/context.ts'],
    ['actors/topic/a.ts', '../connection/feed.ts'],
    ['actors/connection/a.ts', '../topic/topics.ts'],
    ['actors/publishing/a.ts', '../shard.ts'],
    ['formats/a.ts', 'node:net'],
    ['transports/a.ts', '../operator/admin/routes.ts'],
    ['transports/a.ts', '../server/index.ts'],
    ['server/a.ts', '@ringcast/client'],
    ['server/a.ts', '../test/support/server.ts'],
    ['clients/console/a.tsx', '../../core/topic.ts'],
    ['examples/chat/a.ts', '../../server/index.ts'],
  ])
    assert.equal(await refusals(file, specifier), 2, `${file} imports ${specifier}`);
});

test('lint allows an import along them', async () => {
  assert.equal(await refusals('transports/a.ts', '../actors/shard.ts'), 0);
  assert.equal(await refusals('examples/chat/a.ts', 'ringcast'), 0);
});
