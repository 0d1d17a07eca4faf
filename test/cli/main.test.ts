import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { COMMANDS } from '../../src/cli/commands/index.js';
import { createProgram } from '../../src/cli/main.js';
import { GROUPS, keyOf, SETTINGS } from '../../src/cli/options/settings.js';
import { painterOf } from '../../src/cli/output/terminal.js';
import { BIN, fromRoot, tagwire } from './support.js';

test("--version prints the package's", async () => {
  expect(await tagwire(['--version'])).toMatchObject({ code: 0, stdout: `${manifest.version}\n` });
});

test('--help lists the commands, and each has examples', async () => {
  const { code, stdout } = await tagwire(['--help']);
  expect(code).toBe(0);
  for (const name of Object.keys(COMMANDS)) expect(stdout).toContain(`\n  ${name} `);
  expect((await tagwire(['help', 'decode'])).stdout).toMatch(/--guess[\s\S]*Examples:\n {2}tagwire decode/);
});

test.each([
  [['serv'], /^tagwire: unknown command 'serv'.*serve.*\n$/],
  [['serve', '--layuot', 'x'], /^tagwire: unknown option.*--layout.*\n$/],
  [['serve', '--port', '70000'], /^tagwire: --port must be a whole number from 0 to 65535, not 70000\n$/],
  [['serve', '--config', 'absent.json'], /^tagwire: cannot read absent.json.*\n$/],
  [['decode', '--layout', 'len:u32', '-'], /^tagwire: .*u32be or u32le\n$/],
])('%j exits 2 with one line', async (args, line) => {
  expect(await tagwire(args)).toMatchObject({ code: 2, stdout: '', stderr: expect.stringMatching(line) });
});

test.each([
  [['--help'], ['commander']],
  [
    ['send', '--dry-run'],
    ['commander', 'protobufjs'],
  ],
])('%j loads only %j', async (args, expected) => {
  const report = `import { createRequire } from 'node:module';
    process.on('exit', () => console.error(Object.keys(createRequire(process.execPath).cache).join('\\n')));`;
  const command = [process.execPath, '--import', `data:text/javascript,${encodeURIComponent(report)}`, BIN];
  const { stderr } = await tagwire(args, { command });
  const loaded = Object.keys(manifest.dependencies).filter((name) => stderr.includes(`node_modules/${name}/`));
  expect(loaded).toEqual(expected);
});

test('colour is for terminals, and NO_COLOR turns it off', ({ onTestFinished }) => {
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('TERM', 'xterm').stubEnv('NO_COLOR', '').stubEnv('FORCE_COLOR', '');
  expect(painterOf({ isTTY: true })('red', 'x')).toBe('\x1b[31mx\x1b[0m');
  expect(painterOf({ isTTY: false })('red', 'x')).toBe('x');
  vi.stubEnv('NO_COLOR', '1');
  expect(painterOf({ isTTY: true })('red', 'x')).toBe('x');
});

/** A table with aligned columns, and each flag once. */
function table(rows) {
  const all = [['Flag', 'Key', 'Meaning'], ...new Map(rows.map((row) => [row[0], row])).values()];
  const widths = all[0].map((_, column) => Math.max(...all.map((row) => row[column].length)));
  const rule = widths.map((width) => '-'.repeat(width));
  const lineOf = (row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return [all[0], rule, ...all.slice(1)].map(lineOf).join('\n');
}

/** The docs' table for a command's own flags, or for a group of shared ones, from what --help shows. */
function flagTable(subject) {
  const commands = createProgram().commands;
  const rowsOf = (command, heading) =>
    command.options
      .filter((option) => option.helpGroupHeading === heading && option.long !== '--config')
      .map(({ flags, description }) => {
        const key = keyOf(Object.keys(SETTINGS).find((name) => SETTINGS[name].flag === flags));
        return [`\`${flags}\``, key ? `\`${key}\`` : '', description.replaceAll('*', '\\*')];
      });
  if (subject in GROUPS) return table(commands.flatMap((command) => rowsOf(command, `${subject}:`)));
  const command = commands.find((each) => each.name() === subject);
  const shared = Object.entries(GROUPS).flatMap(([group, names]) => {
    const taken = names.filter((name) => COMMANDS[subject].settings.includes(name));
    const link = `[${group}](#${group.toLowerCase()})`;
    const list = (some) => some.map((name) => `\`${/--[\w-]+/.exec(SETTINGS[name].flag)}\``).join(', ');
    if (taken.length === 0) return [];
    if (taken.length === names.length) return link;
    const left = names.filter((name) => !taken.includes(name));
    return `${link} (${left.length < taken.length ? `not ${list(left)}` : list(taken)})`;
  });
  const usage = `tagwire ${subject} ${command.usage()}`;
  const examples = ['```sh', `# ${usage}`, ...COMMANDS[subject].examples, '```'].join('\n');
  return `${examples}\n\n${table(rowsOf(command, undefined))}\n\nShared flags: ${shared.join(', ')}.`;
}

test('docs/cli.md shows every command and flag as --help does; UPDATE=1 writes its tables', () => {
  const path = fromRoot('docs/cli.md');
  const subjects = [];
  const current = readFileSync(path, 'utf8').replace(
    /(<!-- help: (\w+) -->\n)[\s\S]*?(<!-- end -->)/g,
    (_, open, subject, close) => {
      subjects.push(subject);
      return `${open}${flagTable(subject)}\n${close}`;
    },
  );
  if (process.env.UPDATE) writeFileSync(path, current);
  expect(subjects.sort()).toEqual([...Object.keys(COMMANDS), ...Object.keys(GROUPS)].sort());
  expect(readFileSync(path, 'utf8')).toBe(current);
});
