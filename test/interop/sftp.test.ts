import { expect, test } from 'vitest';
import { runRegress } from './regress.js';

const SCRIPTS = ['sftp', 'sftp-cmds', 'sftp-badcmds', 'sftp-batch', 'sftp-glob', 'sftp-perm', 'sftp-uri'];

test.concurrent.for(SCRIPTS)("OpenSSH's %s.sh passes with tsh as sftp", { timeout: 300_000 }, async (script) => {
  const { status, output } = await runRegress(`${script}.sh`, 'sftp');
  expect(status, output).toBe(0);
  expect(output).toMatch(/^ok .*sftp/m);
});
