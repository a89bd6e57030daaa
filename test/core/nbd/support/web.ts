import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { accepts, freePort, start, until } from '../../../support/process.js';
import { onCleanUp, scratchFolder } from '../../../support/scratch.js';

const LOGGED = [
  'request_method',
  'request_uri',
  'server_protocol',
  'ssl_protocol',
  'ssl_cipher',
  'connection',
  'status',
];

/**
 * A private nginx that serves `root`: `ports.http`, `ports.h2c`, a Unix `socket`, and with `certificates` `ports.https`,
 * which offers HTTP/2. `requests(text)` gives the log entries whose URI holds the text.
 */
export async function startNginx(
  root,
  { certificates = undefined, locations = '', address = '127.0.0.1', prefix = [] } = {},
) {
  const folder = scratchFolder();
  const ports = { http: await freePort(), h2c: await freePort(), https: await freePort() };
  const [config, log, socket] = ['nginx.conf', 'access.log', 'socket'].map((name) => join(folder, name));
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${folder}/${kind};`,
  );
  const tls = `listen ${address}:${ports.https} ssl http2; ssl_protocols TLSv1.2 TLSv1.3;
    ssl_certificate ${certificates}/server-cert.pem; ssl_certificate_key ${certificates}/server-key.pem;`;
  writeFileSync(
    config,
    `daemon off; master_process off; pid ${folder}/pid; error_log stderr notice;
    events {}
    http {
      ${temporary.join(' ')}
      log_format json escape=json '{${LOGGED.map((name) => `"${name}":"$${name}"`).join()}}';
      access_log ${log} json;
      sendfile on;
      server {
        listen ${address}:${ports.http}; listen ${address}:${ports.h2c} http2; listen unix:${socket};
        ${certificates ? tls : ''}
        root ${root};
        ${locations}
      }
    }`,
  );
  const [command, ...args] = [...prefix, '/usr/sbin/nginx', '-c', config];
  const server = start(command, args);
  await until(() => accepts(socket), server.stderr);
  const requests = (text) =>
    readFileSync(log, 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line))
      .filter((entry) => entry.request_uri.includes(text));
  return { ports, socket, requests };
}

/** pyftpdlib on `root`. `mode` is plain, or explicit or implicit TLS with `certificates`. Returns its port. */
export async function startFtp(root, mode, { certificates = undefined, mostConnections = 0 } = {}) {
  const port = await freePort();
  const keys = certificates ? [join(certificates, 'server-cert.pem'), join(certificates, 'server-key.pem')] : [];
  const args = ['test/core/nbd/support/ftp-server.py', root, `${port}`, mode, `${mostConnections}`, ...keys];
  const server = start('/usr/bin/python3', args);
  await until(() => server.stderr().includes('starting FTP'), server.stderr);
  return port;
}

/** tinyproxy, for the user "pat" with the password "pr0xy". `log()` names each request. */
export async function startTinyproxy() {
  const port = await freePort();
  const config = join(scratchFolder(), 'tinyproxy.conf');
  writeFileSync(config, `Port ${port}\nListen 127.0.0.1\nTimeout 60\nBasicAuth pat pr0xy\nLogLevel Connect\n`);
  const server = start('stdbuf', ['-oL', 'tinyproxy', '-d', '-c', config]);
  await until(() => accepts(port), server.stderr);
  return { port, log: server.stdout };
}

/**
 * A web server that a test can make misbehave. It serves `web.files` by range. `intercept(request, response, web)`
 * comes first, and returns something true if it has dealt with the request.
 */
export async function startWeb(intercept = (_request, _response, _web) => false, size = 100_000) {
  const web = { url: '', origin: '', content: randomBytes(size), files: new Map(), etag: '"1"', requests: [] };
  web.files.set('/disk.img', Buffer.from(web.content));
  const server = createServer(async (request, response) => {
    request.body = await buffer(request).catch(() => Buffer.alloc(0));
    request.path = request.url.replace(/\?.*/, '');
    web.requests.push(request);
    if (await intercept(request, response, web)) return;
    const file = web.files.get(request.path);
    if (!['GET', 'HEAD'].includes(request.method)) response.writeHead(405).end();
    else if (file) sendRange(request, response, file, { etag: web.etag });
    else response.writeHead(404).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanUp(() => server.close().closeAllConnections());
  web.origin = `http://127.0.0.1:${server.address().port}`;
  web.url = `${web.origin}/disk.img`;
  return Object.assign(web, { server });
}

export function sendRange(request, response, file, headers = {}) {
  const [, first, last] = /^bytes=(\d+)-(\d+)$/.exec(request.headers.range ?? '')?.map(Number) ?? [];
  const body = first === undefined ? file : file.subarray(first, last + 1);
  const range =
    first === undefined ? {} : { 'content-range': `bytes ${first}-${first + body.length - 1}/${file.length}` };
  if (first >= file.length) return response.writeHead(416, { 'content-range': `bytes */${file.length}` }).end();
  const all = { 'accept-ranges': 'bytes', 'content-length': body.length, ...range, ...headers };
  return response.writeHead(first === undefined ? 200 : 206, all).end(body);
}

/** An `intercept` for a server that takes PUT and DELETE, and applies Content-Range only if told to. */
export function takingPuts({ appliesRange = true, newFiles = true } = {}) {
  return (request, response, web) => {
    const { method, path, body, headers } = request;
    if (method !== 'PUT' && method !== 'DELETE') return false;
    if (!newFiles && !web.files.has(path)) return response.writeHead(403).end();
    const [, first] = /^bytes (\d+)-/.exec(headers['content-range'] ?? '') ?? [];
    if (method === 'DELETE') web.files.delete(path);
    else if (appliesRange && first) body.copy(web.files.get(path), Number(first));
    else web.files.set(path, body);
    if (path === '/disk.img') web.etag = `"${web.requests.length}"`;
    return response.writeHead(204).end();
  };
}
