import { UsageError } from '../../../base/errors.js';
import { describeReconnecting } from '../../../base/reconnecting.js';
import { RemoteFileSystem } from '../../../files/remote.js';
import { badValue, param, parsePort } from '../../params.js';
import { definePlugin } from '../../plugin.js';
import { findHost } from './login.js';
import { RemoteDisk } from './remote-disk.js';

const PRIVATE_MODE = 0o600;

export default definePlugin({
  name: 'ssh',
  summary: 'A file or block device on an SSH server, over SFTP',
  main: 'path',
  params: {
    host: param.string('The server, or its name in the ssh config', 'HOST').with({ completes: 'host' }),
    path: param.string('The file; a relative path starts at the home folder', 'PATH').with({
      completes: 'remote-file',
    }),
    port: param.custom("The server's port, by number or name", 'PORT', parsePort).optional(),
    user: param.string('The account to log in to', 'USER').optional(),
    compression: param.boolean('Compress, which helps only on slow links').optional(),
    config: param.file('Read this ssh config; with an empty value, none').optional(),
    create: param.boolean('Make the file anew when the first client comes').default(false),
    'create-mode': param.custom("The new file's mode, in octal; by default 0600", 'MODE', parseMode).optional(),
    'create-size': param.size("The new file's size").optional(),
    identity: param.file('Try this key first').repeated(),
    'known-hosts': param.file('Look for the host key here').optional(),
    password: param.secret("The account's password").optional(),
    'ssh-option': param.string('Set an option of ssh_config', 'KEY=VALUE').with({ completes: 'ssh-option' }).repeated(),
    timeout: param.integer('The seconds that connecting may take', 0, 1_000_000).optional(),
    'verify-remote-host': param.boolean('Check the host key; without that anybody can pose as it').default(true),
  },
  debugFlags: { log: 'With 1 or 2, log each open and fsync; with 3 or 4, each read and write too' },

  async configure(params, server) {
    const { readonly, log, signal, debugFlags } = server;
    const { 'create-size': size, 'create-mode': mode } = params;
    if (params.create && size === undefined) throw new UsageError('create=true needs create-size=SIZE');
    if (params.create && readonly) throw new UsageError('create=true cannot be used with a read-only export');
    if (!params.create && (size ?? mode) !== undefined) log.warn('create-size= and create-mode= need create=true');
    if (params.path === '') throw badValue('path', "a file's path", '');
    const files = await RemoteFileSystem.connect(await findHost(params, server), { signal });
    files.pool.subscribe((event) =>
      log.warn(event.type === 'reconnected' ? `${params.host}: reconnected` : describeReconnecting(event)),
    );
    try {
      const create = params.create ? { size: size as number, mode: mode ?? PRIVATE_MODE } : undefined;
      const options = { readonly, create, log, traceLevel: debugFlags.log ?? 0 };
      const disk = new RemoteDisk(files, await files.expandHome(params.path), options);
      if (create) return disk;
      const trial = await disk.attach();
      if (!readonly && !trial.write) log.warn('the remote file may not be written, so the export is read-only');
      trial.close?.();
      return disk;
    } catch (error) {
      files.close();
      throw error;
    }
  },
  open: (disk) => disk.attach(),
  stop: (disk) => disk.stop(),
});

function parseMode(text: string, key: string): number {
  if (!/^0*[0-7]{1,4}$/.test(text)) throw badValue(key, 'a mode in octal, such as 0644', text);
  return Number.parseInt(text, 8);
}
