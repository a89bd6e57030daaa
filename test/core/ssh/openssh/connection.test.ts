import { copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { LoginError } from '../../../../src/core/base/errors.js';
import { resolveHost } from '../../../../src/core/ssh/resolve.js';
import { accepts, freePort, must, run, startTsh, until } from '../../../support/process.js';
import { onCleanUp, scratchFolder, writeFiles } from '../../../support/scratch.js';
import { startSshd } from '../../../support/sshd.js';
import { connectionConformance, outcome } from '../conformance.js';

connectionConformance('openssh');

const children = (folder) => run('pgrep', ['-f', folder]).then(({ stdout }) => stdout.split('\n').filter(Boolean));

describe.concurrent('logging in through ssh', () => {
  let sshd;
  const logins = (server) => server.log().match(/Accepted publickey/g)?.length ?? 0;
  const resolve = (server, options) =>
    resolveHost('near', { configFile: server.config, transport: 'openssh', ...options });
  const connect = async (host, options) => {
    const connection = await host.connect(options);
    onCleanUp(() => connection.close());
    return connection;
  };

  /** A copy of the server's key under a passphrase, a config that has only it, and a prompter that knows it. */
  async function withPassphrase(server) {
    const folder = scratchFolder();
    const [key, configFile] = [join(folder, 'id'), join(folder, 'config')];
    copyFileSync(server.identity, key);
    await must('ssh-keygen', ['-q', '-p', '-a', '1', '-N', 'open sesame', '-f', key]);
    writeFileSync(configFile, readFileSync(server.config, 'utf8').replace(server.identity, key));
    const asked = [];
    const ask = async ({ kind }) => asked.push(kind) && [kind === 'passphrase' ? 'open sesame' : 'yes'];
    return { asked, options: { configFile, prompter: { ask } } };
  }

  beforeAll(async () => {
    sshd = await startSshd({ settings: ['KexAlgorithms curve25519-sha256', 'MaxStartups 100'] });
  });

  test("ssh's questions go to the prompter, and an extra connection is a new login that asks nobody", async () => {
    const server = await startSshd();
    const { asked, options } = await withPassphrase(server);
    const sshOptions = [`UserKnownHostsFile=${join(scratchFolder(), 'known')}`];
    const host = await resolve(server, { ...options, sshOptions });
    const first = await connect(host);
    await Promise.all([outcome(first.exec('true')), outcome(first.exec('true'))]);
    expect(logins(server)).toBe(1);
    await connect(host, { extra: true });
    expect(logins(server)).toBe(2);
    expect(asked).toEqual(['unknown-host', 'passphrase']);
  });

  test('with nobody to ask, no empty password is sent', async () => {
    const server = await startSshd({ settings: ['PasswordAuthentication yes', 'PubkeyAuthentication no'] });
    const error = await (await resolve(server)).connect().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(LoginError);
    expect(error.message).toMatch(/no answer to ".*password:"/);
    await until(() => server.log().includes('Connection closed'));
    expect(server.log()).not.toMatch(/Failed (password|none)/);
  });

  test('a refused login is final, and an unreachable host is not', async () => {
    const failure = async (option) => (await resolve(sshd, { sshOptions: [option] })).connect().catch((error) => error);
    expect(await failure('PubkeyAuthentication=no')).toMatchObject({
      name: 'LoginError',
      message: expect.stringContaining('Permission denied'),
    });
    expect(await failure(`Port=${await freePort()}`)).toMatchObject({
      name: 'ConnectError',
      message: expect.stringContaining('Connection refused'),
    });
  });

  test('a banner is reported', async () => {
    const folder = writeFiles(scratchFolder(), { banner: 'Keep\nout\n' });
    const server = await startSshd({ settings: [`Banner ${folder}/banner`] });
    const events = [];
    await connect(await resolve(server, { onEvent: (event) => event.type !== 'debug' && events.push(event) }));
    expect(events).toEqual([{ type: 'banner', host: 'near', text: 'Keep\nout' }]);
  });

  test("the config's forwards, commands and agent stay off, and close() leaves no process or file", async () => {
    const [folder, port] = [scratchFolder(), await freePort()];
    const sshOptions = [`LocalForward=${port} 127.0.0.1:${sshd.port}`, 'RemoteCommand=false', 'RequestTTY=force'];
    sshOptions.push('PermitLocalCommand=yes', `LocalCommand=touch ${folder}/ran`, 'ForkAfterAuthentication=yes');
    const env = { ...process.env, XDG_RUNTIME_DIR: folder };
    const connection = await connect(await resolve(sshd, { sshOptions, env }));
    expect((await outcome(connection.exec('test -t 0 || echo plain'))).stdout).toBe('plain\n');
    expect(await accepts(port)).toBe(false);
    connection.close();
    expect(readdirSync(folder)).toEqual([]);
    await until(async () => (await children(folder)).length === 0);
  });

  test('ssh does not outlive a tsh that is killed', async () => {
    const folder = scratchFolder();
    const args = ['cp', '--transport', 'openssh', '-F', sshd.config, '-', `near:${scratchFolder()}/file`];
    const { child } = startTsh(args, { env: { XDG_RUNTIME_DIR: folder } });
    await until(() => readdirSync(folder).some((name) => existsSync(join(folder, name, 'control'))));
    child.kill('SIGKILL');
    await until(async () => (await children(folder)).length === 0);
    expect(readdirSync(folder)).toEqual([]);
  });
});
