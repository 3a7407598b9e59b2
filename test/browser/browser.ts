import assert from 'node:assert/strict';
import { after, type TestContext } from 'node:test';
import { type Browser, type BrowserContextOptions, chromium, type Locator, type Page } from 'playwright-core';
import { eventually } from '../support/inbox.ts';
import { findProgram, needs } from '../support/needs.ts';

export const inChromium = needs('chromium');

/** Markup that leaves a mark on the page if it is ever taken for HTML. */
export const MARKUP = '<img src=x onerror=document.title=1><script>document.title=1</script><marquee>&amp;';

let browser: Promise<Browser> | undefined;
after(async () => (await browser)?.close());

/** A tab in a profile of its own. The test fails if any tab throws, breaks its CSP, or asks another host for anything. */
export async function openTab(
  t: TestContext,
  url: string,
  options: BrowserContextOptions = {},
): Promise<Page> {
  browser ??= chromium.launch({ executablePath: findProgram('chromium') });
  const context = await (await browser).newContext(options);
  const faults: string[] = [];
  context.on('weberror', (event) => faults.push(String(event.error())));
  context.on(
    'console',
    (line) => /Content Security Policy|Trusted/.test(line.text()) && faults.push(line.text()),
  );
  context.on(
    'request',
    (request) => new URL(request.url()).hostname !== '127.0.0.1' && faults.push(request.url()),
  );
  t.after(async () => {
    await context.close();
    // Thrown from a hook that is added last, so that the hooks that stop servers still run.
    t.after(() => assert.deepEqual(faults, []));
  });
  const page = await context.newPage();
  await page.goto(url);
  return page;
}

/** Waits until an element's text is exactly this, whitespace included. */
export async function reads(locator: Locator, expected: string): Promise<void> {
  let actual: string | null = null;
  await eventually(async () => (actual = await locator.textContent()) === expected).catch(() => {});
  assert.equal(actual, expected);
}

export async function assertMarkupIsText(page: Page): Promise<void> {
  await page.getByText(MARKUP).first().waitFor();
  assert.equal(await page.locator('#root :is(img, script, marquee)').count(), 0);
  assert.notEqual(await page.title(), '1');
}

export const button = (page: Page, name: string): Locator => page.getByRole('button', { name, exact: true });
