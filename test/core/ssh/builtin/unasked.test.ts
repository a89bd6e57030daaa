import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import ssh2 from 'ssh2';
import { expect, test } from 'vitest';
import { must } from '../../../support/process.js';
import { onCleanUp, scratchFolder } from '../../../support/scratch.js';
import { connectTo } from '../conformance.js';

test('channels that no session or listener asked for are refused, whatever the config allows', async () => {
  const folder = scratchFolder();
  await must('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', join(folder, 'key')]);
  const server = new ssh2.Server({ hostKeys: [readFileSync(join(folder, 'key'))] });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanUp(() => server.close());
  const arriving = once(server, 'connection').then(([client]) =>
    client.on('error', () => {}).on('authentication', (attempt) => attempt.accept()),
  );
  const trust = ['StrictHostKeyChecking=no', `UserKnownHostsFile=${folder}/known`, 'GlobalKnownHostsFile=/dev/null'];
  const sshOptions = [`Port=${server.address().port}`, `ForwardAgent=${folder}/agent`, 'ForwardX11=yes', ...trust];
  await connectTo({ config: 'none' }, '127.0.0.1', { sshOptions });

  const protocol = (await arriving)._protocol;
  const answers = [];
  protocol._handlers.CHANNEL_OPEN_FAILURE = (_, id, reason) => answers.push([id, reason]);
  protocol.openssh_authAgent(1, 1000, 1000);
  protocol.x11(2, 1000, 1000, { originAddr: '127.0.0.1', originPort: 1 });
  protocol.forwardedTcpip(3, 1000, 1000, { boundAddr: '', boundPort: 1, remoteAddr: '127.0.0.1', remotePort: 1 });
  await expect.poll(() => answers).toEqual([1, 2, 3].map((id) => [id, 1]));
});
