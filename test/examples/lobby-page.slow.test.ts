import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { folder, needsLanguage, run } from '../clients/support.js';
import { openPage, overflows, PHONE } from '../support/browser.js';
import { until } from '../support/sockets.js';
import { root } from '../support/typescript.js';

function start(command, args, options) {
  const child = spawn(command, args, { ...options, stdio: ['ignore', 'pipe', 'inherit'] });
  const exited = once(child, 'close');
  let stdout = '';
  child.stdout.setEncoding('utf8').on('data', (text) => {
    stdout += text;
  });
  const stop = (signal) => child.kill(signal) && exited;
  onTestFinished(async () => void (await stop('SIGKILL')));
  return { said: (pattern) => until(() => pattern.exec(stdout)), stop };
}

async function startLobby(ports = ['0', '0', '0']) {
  const lobby = start(process.execPath, ['--import', 'tsx', 'examples/lobby/web.ts', ...ports], { cwd: root });
  const [, url, ...taken] = await lobby.said(/(http:\S+:(\d+)).* (\d+).* (\d+)/);
  return { ...lobby, url, ports: taken };
}

async function enter(context, url, name, options?) {
  const tab = await openPage(context, url, options);
  await tab.page.getByLabel('Name').fill(name);
  await tab.page.getByRole('button', { name: 'Join' }).click();
  return tab;
}

async function say(page, text) {
  await page.getByLabel('Message').fill(text);
  await page.keyboard.press('Enter');
}

test('a phone and a Python player meet, and meet again after a restart', { timeout: 180_000 }, async (context) => {
  needsLanguage(context, 'Python');
  const { stdout: help } = await run('sed', ['-n', 's/^    \\(mkdir\\|protoc\\)/\\1/p', 'examples/lobby/player.py']);
  expect(await run('sh', ['-ec', help])).toMatchObject({ status: 0 });
  const lobby = await startLobby();
  const env = { ...process.env, PYTHONPATH: '.scratch/lobby:clients/python' };
  const player = start('/usr/bin/python3', ['examples/lobby/player.py', lobby.ports[1]], { cwd: folder, env });
  await player.said(/in the cellar: monty/);

  const { page, problems } = await enter(context, lobby.url, '<img src=x>', PHONE);
  await page.getByText('Hello, <img src=x>!').waitFor();
  await say(page, 'hi, Monty');
  await page.getByText('I will follow').waitFor();
  await player.said(/<img src=x>: hi, Monty/);
  await page.getByLabel('Floor: ').tap({ position: { x: 340, y: 20 } });
  const monty = page.locator('.player', { hasText: 'monty' });
  await until(async () => Number.parseFloat(await monty.evaluate(({ style }) => style.getPropertyValue('--x'))) > 60);
  expect([await overflows(page), await page.locator('img').count(), problems]).toEqual([false, 0, []]);

  expect(await lobby.stop('SIGINT')).toEqual([0, null]);
  await page.getByText('Reconnecting').waitFor();
  await startLobby(lobby.ports);
  await page.getByText('Connected as').waitFor();
  await player.said(/in the cellar[\s\S]*in the cellar/);
  await say(page, 'back again');
  await player.said(/back again/);
});

test('a name that is taken is refused on the form, and another one gets in', async (context) => {
  const { url } = await startLobby();
  const first = await enter(context, url, 'ada');
  await first.page.getByText('Connected as ada').waitFor();
  const { page, problems } = await enter(context, url, 'ada');
  await page.getByText('ada is taken').waitFor();
  await page.getByLabel('Name').fill('bob');
  await page.keyboard.press('Enter');
  await first.page.getByText('bob came in').waitFor();
  await page.close();
  await first.page.getByText('bob left').waitFor();
  expect([...first.problems, ...problems]).toEqual([]);
});
