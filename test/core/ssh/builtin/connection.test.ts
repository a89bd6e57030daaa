import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import ssh2 from 'ssh2';
import { BuiltinConnection } from '../../../../src/core/ssh/builtin/connection.js';
import { onCleanUp } from '../../../support/scratch.js';
import { connectionConformance } from '../conformance.js';

connectionConformance(async (sshd, name, sshOptions) => {
  const option = (key) => sshOptions.find((line) => line.startsWith(`${key}=`))?.slice(key.length + 1);
  const port = Number(new RegExp(`Host ${name}\n[^]*?Port (\\d+)`).exec(readFileSync(sshd.config, 'utf8'))[1]);
  const sock = connect(port, '127.0.0.1');
  const compress = [option('Compression') === 'yes' ? 'zlib@openssh.com' : 'none'];
  const client = new ssh2.Client();
  client.connect({ sock, username: sshd.user, privateKey: readFileSync(sshd.identity), algorithms: { compress } });
  await once(client, 'ready');
  const connection = new BuiltinConnection(client, sock, {
    name,
    serverAliveInterval: Number(option('ServerAliveInterval') ?? 0),
    serverAliveCountMax: 2,
    rekeyLimit: {
      bytes: option('RekeyLimit') === '256K' ? 2 ** 18 : 0,
      seconds: +(option('RekeyLimit') === 'default 1'),
    },
    sessionEnv: option('SetEnv') ? { TSH_SET: 'yes' } : {},
  });
  onCleanUp(() => connection.close());
  return connection;
});
