import { cpSync, writeFileSync } from 'node:fs';
import { freePort, run, TSH } from '../support/process.js';
import { scratchFolder } from '../support/scratch.js';
import { SFTP_SERVER } from '../support/sshd.js';

/** Runs one of OpenSSH's own tests, from a scratch copy of Debian's, with `tsh cp` as scp or `tsh sftp` as sftp. */
export async function runRegress(script, tool) {
  const [folder, bin] = [scratchFolder(), scratchFolder()];
  cpSync('/usr/lib/openssh/regress', folder, { recursive: true, filter: (path) => !/\/(unittests|misc)$/.test(path) });
  writeFileSync(`${bin}/${tool}`, `#!/bin/sh\nexec '${TSH}' ${tool === 'scp' ? 'cp' : tool} "$@"\n`, { mode: 0o755 });
  const env = {
    [`TEST_SSH_${tool.toUpperCase()}`]: `${bin}/${tool}`,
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
