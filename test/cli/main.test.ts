import { readFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { COMMANDS } from '../../src/cli/commands/index.js';
import { createProgram } from '../../src/cli/main.js';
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

const flagsIn = (text) => text.match(/(?<![\w-])--[a-z][\w-]*/g) ?? [];
const flagsOf = (command) => ['--help', ...command.options.map(({ long }) => long)];
const { commands } = createProgram();

test.each(Object.keys(COMMANDS))('the help of %s has every flag, and notes that name only its own', async (name) => {
  const { stdout } = await tagwire(['help', name]);
  const [options, notes] = stdout.split('\nNotes:\n');
  const own = flagsOf(commands.find((command) => command.name() === name));
  expect(flagsIn(options)).toEqual(expect.arrayContaining(own));
  expect(flagsIn(notes).filter((flag) => !own.includes(flag))).toEqual([]);
});

test('docs/cli.md has a section for every command, and names only flags that exist', () => {
  const page = readFileSync(fromRoot('docs/cli.md'), 'utf8').replace(/`protoc .*?`/g, '');
  const all = commands.flatMap(flagsOf);
  expect(flagsIn(page).filter((flag) => !all.includes(flag))).toEqual([]);
  for (const command of commands) {
    const section = page.split(`\n## ${command.name()}\n`)[1].split('\n## ')[0];
    expect(section).toContain(`tagwire ${command.name()} `);
    expect(flagsIn(section).filter((flag) => !flagsOf(command).includes(flag))).toEqual([]);
  }
});
