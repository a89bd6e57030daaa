import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, test } from 'vitest';
import { until } from '../support/process.js';
import { scratchFolder, writeFiles } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';
import { openTerminal } from '../support/terminal.js';

let sshd;

beforeAll(async () => {
  sshd = await startSshd({ settings: ['MaxStartups 100'] });
});

test.concurrent.for([
  ['cp -F $CONFIG -l 80 big near:', /q quit/, [129]],
  // It may see the end of its input before the signal.
  ['sftp -F $CONFIG near', /^near:~>/m, [0, 129]],
  ['ssh -F $CONFIG near', /^\S+@.*[#$]$/m, [129]],
  ['forward -F $CONFIG -D0 near', /q quit/, [129]],
  ['nbd serve -U socket memory 1M', /Waiting for a client/, [0]],
  ['dist run -F $CONFIG -H near sleep 600', /1\/1/, [129]],
])('closing the window of tsh %s ends it without a crash', async ([words, shown, statuses], { expect }) => {
  const cwd = writeFiles(scratchFolder(), { big: 9_000_000 });
  const terminal = await openTerminal({ cwd, env: { CONFIG: sshd.config } });
  await terminal.enter(`sh -c 'trap : HUP; tsh ${words}; echo $? >status'`);
  await terminal.waitFor(shown);
  await terminal.tmux('kill-server');
  const file = join(cwd, 'status');
  expect(Number(await until(() => existsSync(file) && readFileSync(file, 'utf8')))).toBeOneOf(statuses);
});
