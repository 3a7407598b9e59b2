import assert from 'node:assert/strict';
import { existsSync, globSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { ERROR_STATUS } from '../../core/errors.ts';
import { PAGE_PATH, settingsPage } from '../../scripts/settings-page.ts';
import { SETTINGS } from '../../server/settings/index.ts';

const root = join(import.meta.dirname, '../..');
const read = (path: string) => readFileSync(path, 'utf8');
const anchorsOf = (path: string) =>
  [...read(path).matchAll(/^#+ (.+)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w\- ]/g, '')
      .replaceAll(' ', '-'),
  );

test('the configuration page has every setting, as `npm run docs:settings` writes it', async () => {
  assert.equal(read(PAGE_PATH), await settingsPage());
  for (const { env } of Object.values(SETTINGS)) assert.ok(read(PAGE_PATH).includes(`| \`${env}\``), env);
});

test('the protocol page has every error code', () => {
  const page = read(join(root, 'docs/protocol.md'));
  assert.deepEqual(
    Object.keys(ERROR_STATUS).filter((code) => !page.includes(`\`${code}\``)),
    [],
  );
});

test('every link between pages leads somewhere', () => {
  const pages = globSync(['README.md', 'docs/**/*.md', 'examples/*/README.md'], { cwd: root }).map((page) =>
    join(root, page),
  );
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)]+))?\)/g)]
      .filter(([, file, anchor]) => {
        const target = file ? join(dirname(page), file) : page;
        return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  assert.ok(pages.length > 10);
  assert.deepEqual(broken, []);
});
