import { randomBytes } from 'node:crypto';
import { copyFileSync, readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { must } from '../../../../support/process.js';
import { startRelay } from '../../../../support/relay.js';
import { scratchFolder, writeFiles } from '../../../../support/scratch.js';
import { makeAuthority } from '../../support/authority.js';
import { describeBlockDevice } from '../../support/conformance.js';
import { openDisk, readDisk, startStack } from '../../support/stack.js';
import { startFtp, startNginx, startTinyproxy } from '../../support/web.js';

const content = randomBytes(200_000);
const root = writeFiles(scratchFolder(), {
  'disk.img': content,
  'dav/disk.img': content,
  empty: '',
  'sp ace/é.img': content,
});
const ftp = {};
let certificates;
let cainfo;
let nginx;
let proxy;
let http;
let https;

beforeAll(async () => {
  certificates = await makeAuthority();
  cainfo = `cainfo=${certificates}/ca-cert.pem`;
  const passwords = writeFiles(scratchFolder(), { users: 'ann:{PLAIN}s3c@ret\n' });
  const locations = `location /private/ { alias ${root}/; auth_basic disks; auth_basic_user_file ${passwords}/users; }
    location /dav/ { dav_methods PUT DELETE; }
    location /unranged/ { alias ${root}/; max_ranges 0; }
    location /to { return 302 $arg_url; }`;
  [nginx, proxy, ftp.ftp, ftp.ftpes, ftp.ftps] = await Promise.all([
    startNginx(root, { certificates, locations }),
    startTinyproxy(),
    startFtp(root, 'plain'),
    startFtp(root, 'explicit', { certificates }),
    startFtp(root, 'implicit', { certificates }),
  ]);
  http = `http://127.0.0.1:${nginx.ports.http}`;
  https = `https://127.0.0.1:${nginx.ports.https}`;
});

const readAll = async (words, options = {}) => readDisk(await openDisk(['-r', 'curl', ...words], options));
const expectServed = async (words, options = {}) => expect((await readAll(words, options)).equals(content)).toBe(true);

/** Reads the disk at `origin`, and returns nginx's log entry for the GET. */
async function loggedGet(origin, ...words) {
  const mark = randomBytes(4).toString('hex');
  await expectServed([`${origin}/disk.img?${mark}`, ...words]);
  await expect.poll(() => nginx.requests(mark).map((entry) => entry.request_method)).toEqual(['HEAD', 'GET']);
  return nginx.requests(mark)[1];
}

const readOnly = { writable: false, operations: 100 };
describeBlockDevice(
  'curl over HTTP/1.1',
  () => ({ words: ['-r', `${http}/disk.img`, 'connections=3'], content }),
  readOnly,
);
describeBlockDevice('curl over HTTP/2', () => ({ words: ['-r', `${https}/disk.img`, cainfo], content }), readOnly);
for (const scheme of ['ftp', 'ftps', 'ftpes']) {
  const words = () => ['curl', `${scheme}://127.0.0.1:${ftp[scheme]}/disk.img`, cainfo, 'connections=4'];
  describeBlockDevice(`curl over ${scheme}:`, () => ({ words: words(), content }), { ...readOnly, operations: 30 });
}
describeBlockDevice(
  'curl on a file: URL',
  () => ({ words: [`file://${writeFiles(scratchFolder(), { 'a b': content })}/a%20b`], content }),
  { operations: 50 },
);

describe('with nginx', () => {
  test.for([
    ['none', 'HTTP/1.1', 'HTTP/2.0'],
    ['1.0', 'HTTP/1.0', 'HTTP/1.0'],
    ['1.1', 'HTTP/1.1', 'HTTP/1.1'],
    ['2.0', 'HTTP/1.1', 'HTTP/2.0'],
    ['2TLS', 'HTTP/1.1', 'HTTP/2.0'],
  ])('http-version=%s speaks %s in the clear and %s over TLS', async ([version, plain, secured]) => {
    expect((await loggedGet(http, `http-version=${version}`)).server_protocol).toBe(plain);
    expect((await loggedGet(https, `http-version=${version}`, cainfo)).server_protocol).toBe(secured);
  });

  test('http-version=2-prior-knowledge speaks HTTP/2 in the clear', async () => {
    const entry = await loggedGet(`http://127.0.0.1:${nginx.ports.h2c}`, 'http-version=2-prior-knowledge');
    expect(entry.server_protocol).toBe('HTTP/2.0');
  });

  test('all clients share at most connections= connections', async () => {
    const served = await startStack(['-r', 'curl', `${http}/disk.img?pool`, 'connections=3']);
    const disks = [await served.open(), await served.open()];
    await Promise.all(Array.from({ length: 40 }, (_, i) => readDisk(disks[i % 2], i * 1000, 10)));
    await expect.poll(() => nginx.requests('pool').length).toBe(41);
    expect(new Set(nginx.requests('pool').map((entry) => entry.connection)).size).toBe(3);
  });

  test('neighbouring reads that wait for a connection go out as one request', async () => {
    const disk = await openDisk(['-r', 'curl', `${http}/disk.img?merged`, 'connections=1']);
    const pieces = await Promise.all(Array.from({ length: 200 }, (_, i) => readDisk(disk, i * 1000, 1000)));
    expect(Buffer.concat(pieces).equals(content)).toBe(true);
    await expect
      .poll(() => nginx.requests('merged').map((entry) => entry.request_method))
      .toEqual(['HEAD', 'GET', 'GET']);
  });

  test.for(['1.1', '2.0'])('a kept HTTP/%s connection that was cut is replaced without an error', async (version) => {
    const relay = await startRelay(nginx.ports.https);
    const disk = await openDisk([
      '-r',
      'curl',
      `https://127.0.0.1:${relay.port}/disk.img`,
      cainfo,
      `http-version=${version}`,
    ]);
    relay.cut();
    expect((await readDisk(disk)).equals(content)).toBe(true);
  });

  test.for(['1.1', '2.0'])(
    'over HTTP/%s, an answer that is cut half way is an error, and the next read works',
    async (version) => {
      const relay = await startRelay(nginx.ports.https, { mbit: 20 });
      const disk = await openDisk([
        '-r',
        'curl',
        `https://127.0.0.1:${relay.port}/disk.img`,
        cainfo,
        `http-version=${version}`,
      ]);
      relay.onTraffic = () => relay.bytesDown > 60_000 && relay.bytesDown < content.length && relay.cut();
      await expect(readDisk(disk)).rejects.toMatchObject({ code: 'EIO' });
      relay.onTraffic = () => {};
      expect((await readDisk(disk)).equals(content)).toBe(true);
    },
  );

  test('an empty file is an empty disk, and a name may hold spaces and accents', async () => {
    expect((await openDisk([`${http}/empty`])).size).toBe(0);
    await expectServed([`${http}/sp ace/é.img`]);
    await expectServed([`ftp://127.0.0.1:${ftp.ftp}/sp ace/é.img`]);
  });

  test('a missing file and a server without ranges are named', async () => {
    await expect(readAll([`${http}/missing`])).rejects.toThrow(`open "${http}/missing": HTTP 404 Not Found`);
    await expect(readAll([`${http}/unranged/disk.img`])).rejects.toThrow('the server ignores Range');
  });

  test('a login comes from user= and password=, or from the URL', async () => {
    const file = join(writeFiles(scratchFolder(), { password: '\ufeffs3c@ret\r\n' }), 'password');
    await expectServed([`${http}/private/disk.img`, 'user=ann', `password=+${file}`]);
    await expectServed([`${http.replace('//', '//ann:s3c%40ret@')}/private/disk.img`]);
    await expect(readAll([`${http}/private/disk.img`, 'user=ann', 'password=no'])).rejects.toThrow('HTTP 401');
  });

  test("nginx's WebDAV takes no ranged PUT, so the disk is read-only and the folder stays as it was", async () => {
    for (const origin of [http, https]) {
      const disk = await openDisk([`${origin}/dav/disk.img`, cainfo]);
      expect(disk.write).toBeUndefined();
    }
    expect(await must('ls', [join(root, 'dav')])).toBe('disk.img\n');
    expect(readFileSync(join(root, 'dav/disk.img')).equals(content)).toBe(true);
  });

  test('unix-socket-path= and resolve= choose where a name leads', async () => {
    await loggedGet('http://disks.test', `unix-socket-path=${nginx.socket}`);
    const { https: port } = nginx.ports;
    await loggedGet(`https://disks.test:${port}`, cainfo, `resolve=DISKS.test:${port}:127.0.0.1`, 'ipresolve=v4');
    await loggedGet(`https://disks.test:${port}`, cainfo, `resolve=*:${port}:127.0.0.1,[::1]`);
    const onlyV6 = [`https://disks.test:${port}/disk.img`, `resolve=disks.test:${port}:127.0.0.1`, 'ipresolve=v6'];
    await expect(readAll(onlyV6)).rejects.toThrow('"disks.test" has no IPv6 address');
  });

  test('tcp-keepalive=true starts the kernel’s timer, and by default there is none', async () => {
    for (const wanted of [true, false]) {
      const relay = await startRelay(nginx.ports.http);
      await expectServed([`http://127.0.0.1:${relay.port}/disk.img`, ...(wanted ? ['tcp-keepalive=true'] : [])]);
      const sockets = await must('ss', ['-Htno', 'dst', `127.0.0.1:${relay.port}`]);
      expect([sockets.includes('ESTAB'), sockets.includes('keepalive')]).toEqual([true, wanted]);
    }
  });

  test('a redirect may change the protocol, unless protocols= forbids it', async () => {
    const toFtp = `${http}/to?url=ftp://127.0.0.1:${ftp.ftp}/disk.img`;
    await expectServed([toFtp]);
    await expectServed([`${http}/to?url=${https}/disk.img`, cainfo, 'protocols=HTTP,https,gopher']);
    await expect(readAll([toFtp, 'protocols=http,https'])).rejects.toThrow(
      'redirects to ftp:, which protocols= forbids',
    );
    await expect(readAll([`${http}/to?url=file://${root}/disk.img`])).rejects.toThrow(
      'a redirect to file: is never followed',
    );
  });

  test.for(['http', 'ftp'])(
    'over %s, an image that is replaced by one of the same size gives errors',
    async (scheme) => {
      const path = join(writeFiles(root, { [`changing-${scheme}`]: content }), `changing-${scheme}`);
      utimesSync(path, 1e9, 1e9);
      const served = await startStack([`${scheme}://127.0.0.1:${ftp[scheme] ?? nginx.ports.http}/changing-${scheme}`]);
      const disk = await served.open();
      await readDisk(disk, 0, 512);
      writeFileSync(path, randomBytes(content.length));
      await expect(readDisk(disk, 512, 512)).rejects.toThrow('the image has changed on the server');
      // The retry filter reopens the disk, and must not get the new image's bytes that way.
      await expect(readDisk(await served.open(), 512, 512)).rejects.toMatchObject({ code: 'EIO' });
    },
  );
});

describe('TLS', () => {
  test('an unknown authority and a wrong name are refused, unless sslverify=false', async () => {
    const stranger = [`https://other.test:${nginx.ports.https}/disk.img`, `resolve=*:${nginx.ports.https}:127.0.0.1`];
    await expect(readAll([`${https}/disk.img`])).rejects.toThrow('TLS with 127.0.0.1: unable to verify');
    await expect(readAll([`ftps://127.0.0.1:${ftp.ftps}/disk.img`, 'cainfo='])).rejects.toThrow('unable to verify');
    await expect(readAll([...stranger, cainfo])).rejects.toThrow("is not in the cert's altnames");
    await expectServed([...stranger, 'cainfo=', 'sslverify=false']);
  });

  test("an empty cainfo= drops the system's authorities, and capath= adds a folder", async () => {
    const env = { SSL_CERT_FILE: `${certificates}/ca-cert.pem` };
    await expectServed([`${https}/disk.img`], { env });
    await expect(readAll([`${https}/disk.img`, 'cainfo='], { env })).rejects.toThrow('unable to verify');
    const folder = scratchFolder();
    copyFileSync(env.SSL_CERT_FILE, join(folder, 'ca.pem'));
    await expect(readAll([`${https}/disk.img`, `capath=${folder}`])).rejects.toThrow(
      'no certificate under a hashed name',
    );
    await must('openssl', ['rehash', folder]);
    await expectServed([`${https}/disk.img`, 'cainfo=', `capath=${folder}`]);
  });

  test('a cainfo= file may have been saved as UTF-16 with CRLF', async () => {
    const text = `\ufeff${readFileSync(`${certificates}/ca-cert.pem`, 'utf8').replaceAll('\n', ' \r\n')}`;
    const folder = writeFiles(scratchFolder(), { ca: Buffer.from(text, 'utf16le') });
    await expectServed([`${https}/disk.img`, `cainfo=${folder}/ca`]);
  });

  test('the version and the cipher lists decide what is negotiated', async () => {
    const cipher = 'ECDHE-ECDSA-CHACHA20-POLY1305';
    const suite = 'TLS_CHACHA20_POLY1305_SHA256';
    const lists = [cainfo, `ssl-cipher-list=${cipher}`, `tls13-ciphers=${suite}`];
    expect(await loggedGet(https, ...lists)).toMatchObject({ ssl_protocol: 'TLSv1.3', ssl_cipher: suite });
    expect(await loggedGet(https, ...lists, 'ssl-version=max-tlsv1.2')).toMatchObject({
      ssl_protocol: 'TLSv1.2',
      ssl_cipher: cipher,
    });
    await expect(readAll([`${https}/disk.img`, cainfo, 'ssl-version=max-tlsv1.1'])).rejects.toThrow(
      'TLS with 127.0.0.1',
    );
  });
});

describe('with tinyproxy', () => {
  const login = ['proxy-user=pat', 'proxy-password=pr0xy'];

  test('HTTP is forwarded; HTTPS and FTP are tunnelled', async () => {
    const through = [`proxy=127.0.0.1:${proxy.port}`, ...login, cainfo];
    for (const origin of [http, https, `ftpes://127.0.0.1:${ftp.ftpes}`])
      await expectServed([`${origin}/disk.img`, ...through]);
    await expect.poll(proxy.log).toContain(`CONNECT 127.0.0.1:${ftp.ftpes} `);
    expect(proxy.log()).toContain(`GET ${http}/disk.img `);
    expect(proxy.log()).toContain(`CONNECT 127.0.0.1:${nginx.ports.https} `);
  });

  test('the variables name the proxy, unless no_proxy or an empty proxy= says otherwise', async () => {
    const words = [`${https}/disk.img`, cainfo];
    const env = { HTTPS_PROXY: `http://127.0.0.1:${proxy.port}` };
    await expect(readAll(words, { env })).rejects.toThrow(/proxy 127.0.0.1:\d+: CONNECT .* was refused with HTTP 407/);
    await expectServed([...words, ...login], { env });
    await expectServed(words, { env: { all_proxy: `pat:pr0xy@127.0.0.1:${proxy.port}` } });
    await expectServed(words, { env: { ...env, no_proxy: 'disks.test, 127.0.0.0/8' } });
    await expectServed([...words, 'proxy='], { env });
  });
});

describe('FTP', () => {
  test('a login works, and a wrong password or name is reported without the password', async () => {
    const origin = `ftp://127.0.0.1:${ftp.ftp}`;
    await expectServed([`${origin}/disk.img`, 'user=ann', 'password=s3cret']);
    await expect(readAll([`${origin.replace('//', '//ann:wrong@')}/disk.img`])).rejects.toThrow(
      new RegExp(`^open "${origin}/disk.img": FTP PASS: 530 the login was refused$`),
    );
    await expect(readAll([`${origin}/missing`])).rejects.toThrow('FTP SIZE: 550');
    await expect(readAll([`${origin}/a%0D%0ADELE%20b`])).rejects.toThrow('FTP cannot carry a line break');
  });

  test('a server that takes only two connections is slower, not failed', async () => {
    const disk = await openDisk([`ftp://127.0.0.1:${await startFtp(root, 'plain', { mostConnections: 2 })}/disk.img`]);
    const pieces = await Promise.all(Array.from({ length: 12 }, (_, i) => readDisk(disk, i * 9000, 100)));
    expect(pieces).toEqual(pieces.map((_, i) => content.subarray(i * 9000, i * 9000 + 100)));
  });

  test('a short read in a large file leaves the session in step for the next', async () => {
    const large = Buffer.alloc(24 * 2 ** 20, content);
    writeFiles(root, { large });
    for (const scheme of ['ftp', 'ftps']) {
      const disk = await openDisk([`${scheme}://127.0.0.1:${ftp[scheme]}/large`, cainfo, 'connections=1']);
      for (const at of [7, 5_000_001, 0]) expect(await readDisk(disk, at, 64)).toEqual(large.subarray(at, at + 64));
    }
  });
});
