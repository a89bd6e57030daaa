// The examples in the manuals of nbdkit's curl and nbd plugins: each line runs under nbdkit and under tsh.
import { createHash, randomBytes } from 'node:crypto';
import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { beforeAll, expect, test } from 'vitest';
import { makeAuthority } from '../../core/nbd/support/authority.js';
import { startNbdkit } from '../../core/nbd/support/upstream.js';
import { sendRange, startFtp, startNginx, startTinyproxy, startWeb } from '../../core/nbd/support/web.js';
import { freePort, must, run, TSH } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';

const content = randomBytes(65_536);
const folder = writeFiles(scratchFolder(), { 'disk.img': content, foo: content, password: 's3cret\n' });
const env = { COPY: 'nbdcopy "$uri" - | sha256sum' };
const printed = `${createHash('sha256').update(content).digest('hex')}  -\n`;

/** One MBR partition that holds `content`. */
function partitioned() {
  const table = Buffer.alloc(512);
  table.writeUInt8(0x83, 450);
  table.writeUInt32LE(1, 454);
  table.writeUInt32LE(content.length / 512, 458);
  table.writeUInt16BE(0x55aa, 510);
  return Buffer.concat([table, content]);
}

/** A login service, an ESXi host and an image registry, as far as the examples use them. */
function services(request, response) {
  const { path, headers } = request;
  if (path === '/login') return response.end('t0ken\n');
  if (path === '/esx' && headers.authorization === `Basic ${btoa('root:password')}`) {
    return response.writeHead(200, { 'Set-Cookie': 'vmware_soap_session="52a0"; Path=/' }).end();
  }
  const allowed = headers.authorization === 'Bearer t0ken' || headers.cookie === 'vmware_soap_session="52a0"';
  if (!allowed) return response.writeHead(401).end();
  return sendRange(request, response, path === '/blob' ? gzipSync(content) : content);
}

beforeAll(async () => {
  const certificates = await makeAuthority();
  const tls = ['--tls=require', `--tls-certificates=${certificates}`];
  const port = await freePort();
  const locations = 'location /moved { return 302 /disk.img; }';
  const [nginx, web, proxy, ftp, old] = await Promise.all([
    startNginx(folder, { certificates, locations }),
    startWeb(services),
    startTinyproxy(),
    startFtp(folder, 'plain'),
    startNbdkit(['-o', 'file', join(folder, 'disk.img')]),
    startNbdkit([...tls, 'file', `dir=${folder}`], { port }),
  ]);
  writeFiles(folder, { 'parts.img': partitioned(), 'auth.sh': `#!/bin/sh -\ncurl -s ${web.origin}/login\n` });
  chmodSync(join(folder, 'auth.sh'), 0o755);
  await must('qemu-img', ['convert', '-f', 'raw', '-O', 'qcow2', 'parts.img', 'parts.qcow2'], { cwd: folder });
  Object.assign(env, {
    HTTP: `http://127.0.0.1:${nginx.ports.http}`,
    HTTPS: `https://127.0.0.1:${nginx.ports.https}`,
    FTP: `ftp://127.0.0.1:${ftp}`,
    WEB: web.origin,
    PROXY: `127.0.0.1:${proxy.port}`,
    CERTS: certificates,
    OLD: old.socket,
    PORT: `${port}`,
  });
});

const SERVERS = { nbdkit: 'nbdkit', tsh: `${TSH} nbd serve` };

async function expectCopy(server, line) {
  const script = `SERVE="${SERVERS[server]} -U - "; sock=$(mktemp -u -p "$PWD"); ${line}`;
  const { stdout, stderr } = await run('bash', ['-c', script], { cwd: folder, env });
  expect(stdout, `${server}: ${stderr}`).toBe(printed);
}

const copying = (words) => `$SERVE --run "$COPY" ${words}`;

test.concurrent.for([
  ['a plain URL', copying('-r curl $HTTP/disk.img')],
  [
    'a redirect over TLS through a proxy',
    copying('-r curl $HTTPS/moved cainfo=$CERTS/ca-cert.pem proxy=$PROXY proxy-user=pat proxy-password=pr0xy'),
  ],
  ['FTP with a password on a descriptor', copying('-r curl $FTP/disk.img user=ann password=-7 7<password')],
  ['a file: URL', copying('-r curl file://$PWD/disk.img')],
  [
    'a cookie',
    copying(
      `curl $WEB/disk cookie='vmware_soap_session="52a0"' header='X-My-Name: John Doe' header='User-Agent:' header='X-Empty;'`,
    ),
  ],
  [
    'a bearer token from a login service',
    copying(`curl $WEB/disk header-script='
      printf "Authorization: Bearer "
      curl -s -X POST $WEB/login
    ' header-script-renew=50`),
  ],
  [
    "ESXi's session cookie",
    copying(`curl "$WEB/esx?dcPath=data&dsName=datastore1" cookie-script='
      curl --head -s --insecure -u root:password "$url" | sed -ne "{ s/^Set-Cookie: \\([^;]*\\);.*/\\1/ip }"
    ' cookie-script-renew=500 sslverify=false`),
  ],
  [
    "a registry's compressed layer",
    copying(
      `curl $WEB/blob header-script=" printf 'Authorization: Bearer '; $PWD/auth.sh " header-script-renew=200 --filter=gzip`,
    ),
  ],
  [
    'an oldstyle server behind TLS',
    `$SERVE --exit-with-parent --tls=require --tls-certificates=$CERTS nbd socket=$OLD \
      --run 'nbdcopy "nbds+unix:///?socket=$unixsocket&tls-certificates=$CERTS" - | sha256sum'`,
  ],
  [
    'an encrypted export for an oldstyle client',
    copying('-o --tls=off nbd hostname=127.0.0.1 port=$PORT export=foo tls=require tls-certificates=$CERTS'),
  ],
  [
    'a partition of a qemu-nbd that is still starting',
    `qemu-nbd -r -k $sock -f qcow2 parts.qcow2 &
      ${copying('--filter=partition nbd nbd+unix:///\\?socket=$sock shared=1 retry=50 partition=1')}`,
  ],
  [
    'a partition of the command qemu-nbd',
    copying('--filter=partition nbd command=qemu-nbd arg=-r arg=-f arg=qcow2 arg=$PWD/parts.qcow2 partition=1'),
  ],
  [
    'an inherited socket',
    `python3 -c 'import os, socket, sys; s = socket.socket(socket.AF_UNIX); s.connect(os.environ["OLD"]); os.dup2(s.fileno(), 7); os.execvp(sys.argv[1], sys.argv[1:])' \
      ${copying('nbd socket-fd=7')}`,
  ],
])('%s gives the same disk under nbdkit and tsh', async ([, line]) => {
  for (const server of Object.keys(SERVERS)) await expectCopy(server, line);
});

test.concurrent.for([
  [
    'a URL alone, with the newer parameters',
    copying('-r $HTTPS/disk.img sslverify=false connections=64 ipresolve=v4 http-version=2TLS'),
  ],
  ['command= as one string', copying(`--filter=partition nbd command='qemu-nbd -r -f qcow2 parts.qcow2' partition=1`)],
])('%s, which nbdkit 1.32 lacks, gives the disk', ([, line]) => expectCopy('tsh', line));

test('-v shows no secret', async () => {
  const secrets = ['password=SECRET', 'cookie=a=SECRET', 'header=X-Token: SECRET', 'proxy-password=SECRET'];
  const url = `${env.WEB.replace('//', '//ann:SECRET@')}/disk?SECRET`;
  const { stdout, stderr } = await run(TSH, [
    'nbd',
    'serve',
    '-v',
    '-U',
    '-',
    url,
    ...secrets,
    '--run',
    'nbdinfo "$uri"',
  ]);
  expect(stderr).toContain('HTTP 401 Unauthorized');
  expect(stdout + stderr).not.toContain('SECRET');
});
