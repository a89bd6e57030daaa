import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { openTerminal } from '../support/terminal.js';

const stage = join(scratchFolder(), 'stage.mjs');

beforeAll(() =>
  build({
    entryPoints: ['test/tui/support/stage.tsx'],
    outfile: stage,
    bundle: true,
    format: 'esm',
    platform: 'node',
    jsx: 'automatic',
    alias: { 'react-devtools-core': 'node:os' },
    define: { 'process.env.NODE_ENV': '"production"' },
    banner: { js: "import{createRequire as r}from'node:module';const require=r(import.meta.url);" },
  }),
);

/** Runs a command line in which STAGE is the program. dash leaves the terminal's modes as a program left them. */
async function onStage(line = 'STAGE', options = {}) {
  const cwd = writeFiles(scratchFolder(), { orders: '', stage: `exec node ${stage} orders "$@"` });
  const terminal = await openTerminal({ cwd, shell: 'dash -i', ...options });
  await terminal.enter(line.replace('STAGE', 'sh stage'));
  return {
    ...terminal,
    cwd,
    order: (order) => appendFileSync(join(cwd, 'orders'), `${order}\n`),
    async expectRestored() {
      await terminal.waitFor(/\$$/);
      await terminal.enter('stty -a | grep -Eo -- "-?\\b(icanon|echo)\\b" | xargs echo modes');
      const screen = await terminal.waitFor(/^modes /m);
      expect(screen).toMatch(/^modes icanon echo$/m);
      expect(screen).not.toContain('q quit');
      expect(await terminal.cursorVisible()).toBe(true);
    },
  };
}

const count = (text, part) => text.split(part).length - 1;

describe.concurrent('a view on a real terminal', () => {
  test('lines printed meanwhile stay above it, and only they and the summary remain', async () => {
    const terminal = await onStage();
    await terminal.waitFor('q quit');
    expect(await terminal.cursorVisible()).toBe(false);
    const warnings = Array.from({ length: 30 }, (_, i) => `w${i}`);
    for (const warning of warnings) terminal.order(`warn ${warning}`);
    await terminal.waitFor(/w29\ntsh cp {2}photos.*q quit$/s);
    terminal.order('finish');
    await terminal.waitFor(/\$$/);
    expect((await terminal.screen('-S', '-')).split('\n')).toEqual([
      '$ sh stage',
      ...warnings.map((warning) => `tsh cp: ${warning}`),
      '✓ Copied 3 files, 8.0 MiB in 2.0 s (4.0 MiB/s)',
      '$',
    ]);
    await terminal.expectRestored();
  });

  test('a prompt takes its place and its keys for a while, even with CI set and pipes on stdin and stdout', async () => {
    const terminal = await onStage('echo | CI=1 STAGE | cat');
    await terminal.waitFor('q quit');
    expect(await terminal.screen('-e')).toContain('\x1b[36m');
    terminal.order('ask');
    expect(await terminal.waitFor('Which letter?')).not.toContain('photos');
    await terminal.type('q');
    await terminal.waitFor(/answered q\n.*q quit/s);
    await terminal.type('p');
    await terminal.waitFor('paused');
    await terminal.type('q');
    await terminal.expectRestored();
  });

  test('with stderr in a file, a prompt uses the terminal and the file gets no escape code', async ({ expect }) => {
    const terminal = await onStage('STAGE 2>log');
    terminal.order('ask');
    await terminal.waitFor('Which letter?');
    await terminal.type('x');
    const log = () => readFileSync(join(terminal.cwd, 'log'), 'utf8');
    await expect.poll(log).toContain('answered');
    terminal.order('finish');
    await terminal.expectRestored();
    expect(log()).toBe('answered x\nCopied 3 files, 8.0 MiB in 2.0 s (4.0 MiB/s)\n');
  });

  test('with no controlling terminal it offers no keys, and NO_COLOR leaves no colour', async () => {
    const terminal = await onStage('NO_COLOR=1 setsid -w STAGE');
    await terminal.waitFor('more files');
    const screen = await terminal.screen('-e');
    terminal.order('finish');
    expect(screen).not.toContain('quit');
    expect(screen).not.toContain('\x1b');
    await terminal.expectRestored();
  });

  test('after each resize there is one frame, and what was above it is still there', async () => {
    const terminal = await onStage('seq 30; STAGE', { rows: 50 });
    await terminal.waitFor('q quit');
    for (const [columns, wanted] of [
      [40, /^photos → .*^\S.{30,38}$.*q quit$/ms],
      [100, /round trip · 4 connections · .*q quit$/s],
    ]) {
      await terminal.resize(columns, 50);
      const screen = await terminal.waitFor(wanted);
      expect([count(screen, 'photos'), count(screen, 'quit')]).toEqual([1, 1]);
      expect(screen).toMatch(/29\n30\n.*photos/);
    }
    await terminal.press('C-c');
    await terminal.expectRestored();
  });

  test.for(['', 'no-keys'])('Ctrl-Z gives the terminal back, bg draws nothing, and fg draws again %s', async (flag) => {
    const terminal = await onStage(`STAGE ${flag}`);
    await terminal.waitFor('more files');
    await terminal.press('C-z');
    await terminal.waitFor('Stopped');
    await terminal.expectRestored();
    await terminal.enter('bg');
    terminal.order('warn behind');
    expect(await terminal.waitFor('behind')).not.toContain('more files');
    await terminal.enter('fg');
    await terminal.waitFor('more files');
    await terminal.press('C-c');
    await terminal.expectRestored();
  });

  test('a prompt stops a background job until it is brought back', async () => {
    const terminal = await onStage('set -b; STAGE &', { shell: 'bash --norc' });
    terminal.order('ask');
    await terminal.waitFor('Stopped');
    await terminal.enter('fg');
    await terminal.waitFor('Which letter?');
    await terminal.type('z');
    expect(await terminal.waitFor('q quit')).toContain('answered z');
  });

  test('a crash restores the cursor and echo', async () => {
    const terminal = await onStage();
    await terminal.waitFor('q quit');
    terminal.order('crash');
    await terminal.waitFor('a bug');
    await terminal.expectRestored();
  });

  test('keys tune the copy, and pasted text is not taken for keys', async () => {
    const terminal = await onStage();
    await terminal.waitFor('q quit');
    await terminal.type('sqlite3 app.db');
    await terminal.waitFor('q quit');
    await terminal.press('Up', 'Up', 'Left');
    await terminal.waitFor('50/128* requests of 128 KiB*');
    await terminal.type('++');
    await terminal.waitFor('4/6* connections');
    await terminal.type('a');
    expect(await terminal.waitFor('50 requests')).not.toContain('*');
  });
});
