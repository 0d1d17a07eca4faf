import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { afterAll } from 'vitest';
import { needs } from './programs.js';

const executablePath = (process.env.PATH ?? '')
  .split(delimiter)
  .map((folder) => join(folder, 'chromium'))
  .find((path) => existsSync(path));

/** One browser serves a whole test file. */
const launched = [];
afterAll(async () => (await launched.pop())?.close());

export const PHONE = { viewport: { width: 390, height: 844 }, isMobile: true, hasTouch: true };

/**
 * Opens `url` in a fresh Chromium tab that closes with the test, or skips the test where there is no Chromium.
 * `options` are those of Playwright's `newContext`, such as `colorScheme` or `PHONE`.
 * `problems` gathers uncaught errors, console errors and dialogs; `requests` gathers every URL that the page asks for.
 */
export async function openPage(context, url, options = {}) {
  needs(context, 'chromium', 'chromium', '--version');
  launched[0] ??= chromium.launch({ executablePath });
  const browser = await launched[0];
  const profile = await browser.newContext({ viewport: { width: 1280, height: 800 }, ...options });
  context.onTestFinished(() => profile.close());
  const page = await profile.newPage();
  const [problems, requests] = [[], []];
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('console', (message) => message.type() === 'error' && problems.push(message.text()));
  page.on('dialog', (dialog) => {
    problems.push(`dialog: ${dialog.message()}`);
    return dialog.dismiss();
  });
  page.on('request', (request) => requests.push(request.url()));
  await page.goto(url);
  return { page, problems, requests };
}

/** Whether the page is wider than its window, so that it scrolls sideways. */
export const overflows = (page) =>
  page.evaluate(() => document.documentElement.scrollWidth > document.documentElement.clientWidth);
