import { once } from 'node:events';
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { beforeAll, describe, expect, test } from 'vitest';
import { Command, Errno, field, Option } from '../../../../src/core/nbd/protocol.js';
import { defaultCertificateFolders, loadTls } from '../../../../src/core/nbd/server/tls.js';
import { must, run, until } from '../../../support/process.js';
import { scratchFolder, sha256, writeFiles } from '../../../support/scratch.js';
import { makeAuthority } from '../support/authority.js';
import { optionBytes, rawClient, requestBytes, sized } from '../support/raw-client.js';
import { startServer } from '../support/server.js';

let certificates;
beforeAll(async () => {
  certificates = await makeAuthority();
});

function copyOfCertificates(change = (_) => {}) {
  const folder = scratchFolder();
  cpSync(certificates, folder, { recursive: true });
  change(folder);
  return folder;
}

async function serveTls(choices) {
  const tls = await loadTls({ folders: [certificates], ...choices }, undefined);
  const served = await startServer(['memory', '2M'], { tcp: true, tls, traceTls: true });
  const secure = (folder = certificates) => `${served.uri.replace('nbd:', 'nbds:')}?tls-certificates=${folder}`;
  return { ...served, secure };
}

const connects = async (uri) => (await run('nbdinfo', ['--size', uri])).status === 0;

describe.concurrent('TLS', () => {
  test('when on, it carries data and is optional; when required, nothing works without it', async () => {
    const [on, required] = await Promise.all([serveTls({}), serveTls({ mode: 'require' })]);
    const folder = writeFiles(scratchFolder(), { in: 2 << 20 });
    await must('nbdcopy', [join(folder, 'in'), required.secure()]);
    await must('nbdcopy', [required.secure(), join(folder, 'out')]);
    expect(sha256(join(folder, 'out'))).toBe(sha256(join(folder, 'in')));
    expect(await Promise.all([on.secure(), on.uri, required.uri].map(connects))).toEqual([true, true, false]);
    const client = await rawClient(required);
    for (const option of [Option.LIST, Option.STRUCTURED_REPLY, 77])
      expect(await client.option(option)).toEqual(['ERR_TLS_REQD']);
    client.send(optionBytes(Option.EXPORT_NAME));
    await expect(client.read(1)).rejects.toThrow();
  });

  test("a verified client needs a certificate that is the authority's and not revoked", async () => {
    const anonymous = copyOfCertificates((folder) =>
      ['cert', 'key'].map((part) => rmSync(join(folder, `client-${part}.pem`))),
    );
    const foreign = await makeAuthority();
    cpSync(join(certificates, 'ca-cert.pem'), join(foreign, 'ca-cert.pem'));
    const revoking = async (name) => {
      const folder = writeFiles(copyOfCertificates(), {
        index: '',
        config: '[ca]\ndefault_ca=x\n[x]\ndatabase=index\ndefault_md=sha256',
      });
      const authority = ['ca', '-config', 'config', '-cert', 'ca-cert.pem', '-keyfile', 'ca-key.pem'];
      await must('openssl', [...authority, '-revoke', name], { cwd: folder });
      await must('openssl', [...authority, '-gencrl', '-crldays', '2', '-out', 'ca-crl.pem'], { cwd: folder });
      return serveTls({ folders: [folder], verifyPeer: true });
    };
    const [lax, strict, revoked] = await Promise.all([
      serveTls({}),
      revoking('server-cert.pem'),
      revoking('client-cert.pem'),
    ]);
    const attempts = [
      lax.secure(anonymous),
      strict.secure(),
      strict.secure(anonymous),
      strict.secure(foreign),
      revoked.secure(),
    ];
    expect(await Promise.all(attempts.map(connects))).toEqual([true, true, false, false, false]);
    expect(strict.logged.join()).toMatch(/TLS session: TLSv1.3, \w+, client certificate CN=client/);
    await until(
      () => revoked.logged.join().includes('CERT_REVOKED'),
      () => revoked.logged.join(),
    );
  });

  test('pre-shared keys let in libnbd and qemu, only with the right name and key', async () => {
    const [right, wrong] = [scratchFolder(), scratchFolder()];
    for (const [folder, user] of [
      [right, 'alice'],
      [wrong, 'alice'],
      [wrong, 'bob'],
    ]) {
      await must('psktool', ['-u', user, '-p', join(folder, 'keys.psk')]);
    }
    const { endpoint, secure } = await serveTls({ mode: 'require', pskFile: join(right, 'keys.psk') });
    const as = (user, folder) => `nbds://${user}@127.0.0.1:${endpoint.port}?tls-psk-file=${folder}/keys.psk`;
    const attempts = [as('alice', right), as('alice', wrong), as('bob', wrong), secure()];
    expect(await Promise.all(attempts.map(connects))).toEqual([true, false, false, false]);
    const image = `driver=nbd,host=127.0.0.1,port=${endpoint.port},tls-creds=t`;
    const credentials = `tls-creds-psk,id=t,dir=${right},username=alice,endpoint=client`;
    expect(await must('qemu-img', ['info', '--object', credentials, '--image-opts', image])).toContain('2 MiB');
  });

  test('nothing sent before STARTTLS counts after it', async () => {
    const served = await serveTls({});
    const client = await rawClient(served);
    await client.option(Option.STRUCTURED_REPLY);
    await client.option(Option.SET_META_CONTEXT, sized(''), field(4, 1), sized('base:allocation'));
    expect(await client.option(Option.STARTTLS)).toEqual(['ACK']);
    client.socket = connect({
      socket: client.socket,
      host: 'localhost',
      ca: readFileSync(join(certificates, 'ca-cert.pem')),
    });
    await once(client.socket, 'secureConnect');
    expect(await client.option(Option.STARTTLS)).toEqual(['ERR_INVALID']);
    await client.go();
    client.send(requestBytes(Command.BLOCK_STATUS, 0, 512, { cookie: 5 }));
    // A structured reply would have its flags and type where this has the error.
    expect(await client.reply()).toMatchObject({ error: Errno.EINVAL, cookie: 5 });

    const hasty = await rawClient(served);
    hasty.send(optionBytes(Option.STARTTLS), optionBytes(Option.GO, sized(''), field(2, 0)));
    await until(() => served.logged.includes('error: client 2: dropped: it sent plain text after asking for TLS'));
  });

  test('it turns itself on with certificates; without them it is silent, warns or fails as it was asked for', async () => {
    const outcome = async (choices) => {
      const warnings = [];
      const tls = await loadTls({ folders: ['/nonexistent'], ...choices }, { warn: (text) => warnings.push(text) });
      return tls ? 'on' : warnings.join() || 'off';
    };
    expect(await outcome({ folders: ['/nonexistent', certificates] })).toBe('on');
    expect(await outcome({ folders: [certificates], mode: 'off' })).toBe('off');
    expect(await outcome({})).toBe('off');
    expect(await outcome({ mode: 'on' })).toBe('TLS is off: there is no ca-cert.pem in "/nonexistent"');
    await expect(outcome({ mode: 'require' })).rejects.toThrow('start TLS: there is no ca-cert.pem');
    await expect(outcome({ pskFile: '/nonexistent' })).rejects.toThrow('read keys "/nonexistent": no such file');
    const changed = (name, change) => ({
      folders: [copyOfCertificates((folder) => writeFileSync(join(folder, name), change(folder)))],
    });
    await expect(outcome(changed('ca-crl.pem', () => 'rubbish'))).rejects.toThrow('ca-crl.pem: it is not in PEM form');
    await expect(
      outcome(changed('server-key.pem', (folder) => readFileSync(join(folder, 'ca-key.pem')))),
    ).rejects.toThrow(/mismatch/);
    const asWindowsSavesIt = (folder) =>
      Buffer.from(`\ufeff${readFileSync(join(folder, 'server-cert.pem'))}`.replaceAll('\n', '\r\n'), 'utf16le');
    expect(await outcome(changed('server-cert.pem', asWindowsSavesIt))).toBe('on');
    expect(defaultCertificateFolders({ HOME: '/h' }, 1000)).toEqual(['/h/.pki/nbdkit', '/h/.config/pki/nbdkit']);
    expect(defaultCertificateFolders({ HOME: '/h' }, 0)).toEqual(['/etc/pki/nbdkit']);
  });
});
