import { randomBytes } from 'node:crypto';
import { cpSync, writeFileSync } from 'node:fs';
import { freePort, must, run, TSH } from '../support/process.js';
import { scratchFolder } from '../support/scratch.js';
import { SFTP_SERVER } from '../support/sshd.js';

// Each script would make these afresh, and they are the slow kinds.
const keys = scratchFolder();
await must('ssh-keygen', ['-q', '-N', '', '-t', 'rsa', '-b', '2048', '-f', `${keys}/ssh-rsa`]);
await must('ssh-keygen', ['-q', '-N', '', '-t', 'dsa', '-f', `${keys}/ssh-dss`]);

/** Runs one of OpenSSH's own tests, from a scratch copy of Debian's, with `tsh cp` as scp or `tsh sftp` as sftp. */
export async function runRegress(script, tool) {
  const [folder, bin] = [scratchFolder(), scratchFolder()];
  cpSync('/usr/lib/openssh/regress', folder, { recursive: true, filter: (path) => !/\/(unittests|misc)$/.test(path) });
  cpSync(keys, folder, { recursive: true });
  // The scripts' sample file is a copy of ssh-agent. sftp.sh moves it in blocks of 5 to 64,000 bytes.
  if (script === 'sftp.sh') writeFileSync(`${bin}/sample`, randomBytes(64_000 + 32_000 + 1003));
  writeFileSync(`${bin}/${tool}`, `#!/bin/sh\nexec '${TSH}' ${tool === 'scp' ? 'cp' : tool} "$@"\n`, { mode: 0o755 });
  const env = {
    [`TEST_SSH_${tool.toUpperCase()}`]: `${bin}/${tool}`,
    ...(script === 'sftp.sh' && { TEST_SSH_SSHAGENT: `${bin}/sample` }),
    TEST_SSH_SSH: '/usr/bin/ssh',
    TEST_SSH_SSHD: '/usr/sbin/sshd',
    TEST_SSH_SFTPSERVER: SFTP_SERVER,
    TEST_SSH_PORT: String(await freePort()),
    TEST_SHELL: 'sh',
    TEST_SSH_UNSAFE_PERMISSIONS: '1',
  };
  const { status, stdout, stderr } = await run('sh', ['test-exec.sh', folder, `${folder}/${script}`], {
    cwd: folder,
    env,
  });
  return {
    status,
    output: `${stdout}\n${stderr}`
      .split('\n')
      .filter((line) => !line.startsWith('+'))
      .join('\n'),
  };
}
