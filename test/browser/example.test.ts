import assert from 'node:assert/strict';
import { once } from 'node:events';
import { describe, test } from 'node:test';
import type { Page } from 'playwright-core';
import { scriptedAnswer } from '../../examples/chat/backend/scripted-model.ts';
import { assertMarkupIsText, button, inChromium, MARKUP, openTab, reads } from './browser.ts';
import { startExample } from './example.ts';
import { startProvider } from './provider.ts';

const lastAnswer = (page: Page) => page.locator('.answer').last();

async function ask(page: Page, question: string): Promise<void> {
  await button(page, 'Send').waitFor();
  await page.getByLabel('Question').fill(question);
  await page.keyboard.press('Enter');
}

describe('the example chat', inChromium, () => {
  test('with no model set, a script answers and is labelled as one', async (t) => {
    const page = await openTab(t, (await startExample(t)).url);
    await reads(page.locator('.model'), 'Scripted model');
    await ask(page, MARKUP);
    await lastAnswer(page).getByText('You wrote').waitFor();
    await page.reload();
    await reads(lastAnswer(page), scriptedAnswer(MARKUP));
    await assertMarkupIsText(page);
  });

  test('with an OpenAI-compatible URL', async (t) => {
    const provider = await startProvider(t);
    const { url } = await startExample(t, {
      OPENAI_BASE_URL: provider.url,
      OPENAI_MODEL: 'small',
      OPENAI_API_KEY: 'key',
    });
    const page = await openTab(t, url);

    await t.test('a reload in mid-answer ends with the exact text', async () => {
      await ask(page, 'First?');
      const { request, body, response, say } = await provider.nextCall();
      assert.deepEqual(
        [request.url, request.headers.authorization, body.model],
        ['/v1/chat/completions', 'Bearer key', 'small'],
      );
      say('Öne,');
      await reads(lastAnswer(page), 'Öne,');
      await Promise.all([page.reload(), say('\n two,')]);
      say(' three.');
      await reads(lastAnswer(page), 'Öne,\n two, three.');
      response.end('data: [DONE]\n\n');
    });

    await t.test('the model is given the chat so far, and stop in a second tab hangs up on it', async () => {
      await ask(page, 'Second?');
      const { body, response, say } = await provider.nextCall();
      assert.deepEqual(
        body.messages.map(({ content }) => content),
        ['First?', 'Öne,\n two, three.', 'Second?'],
      );
      say('Half');
      const second = await page.context().newPage();
      await second.goto(page.url());
      await second.getByText('Half').waitFor();
      await Promise.all([once(response, 'close'), button(second, 'Stop').click()]);
      await page.getByText('Stopped').waitFor();
    });

    await t.test('a refusal and an unreachable model are both shown', async () => {
      await ask(page, 'Third?');
      (await provider.nextCall()).response.writeHead(401).end('{"error": {"message": "The key is wrong"}}');
      await page.getByRole('alert').getByText('The key is wrong').waitFor();
      provider.close();
      await ask(page, 'Fourth?');
      await page.getByRole('alert').getByText('cannot be reached').waitFor();
    });
  });
});
