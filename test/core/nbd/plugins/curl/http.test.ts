import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { must, until } from '../../../../support/process.js';
import { onCleanUp, scratchFolder, writeFiles } from '../../../../support/scratch.js';
import { describeBlockDevice } from '../../support/conformance.js';
import { openDisk, readDisk, startStack } from '../../support/stack.js';
import { sendRange, startWeb, takingPuts } from '../../support/web.js';

const expectServed = async (web, disk) => expect((await readDisk(disk)).equals(web.content)).toBe(true);
const redirect = (response, location, headers = {}) => response.writeHead(302, { location, ...headers }).end();
const asked = (web) => web.requests.map(({ method, url }) => `${method} ${url}`);

describe.concurrent('the size', () => {
  test.for([403, 405, 'a hang-up'])('comes from a ranged GET when HEAD gets %s', async (status) => {
    const web = await startWeb(({ method }, response) => {
      if (method === 'HEAD') return typeof status === 'number' ? response.writeHead(status).end() : response.destroy();
    });
    await expectServed(web, await openDisk(['-r', web.url]));
    expect(web.requests[1].headers.range).toBe('bytes=0-0');
  });

  test('and offsets may pass 4 GiB', async () => {
    const size = 2 ** 40;
    const web = await startWeb(({ method, headers: { range } }, response) => {
      if (method === 'HEAD') return response.writeHead(200, { 'content-length': size, 'accept-ranges': 'bytes' }).end();
      return response.writeHead(206, { 'content-range': `bytes ${range.slice(6)}/${size}` }).end(range.slice(6, 16));
    });
    const disk = await openDisk(['-r', web.url]);
    expect([disk.size, `${await readDisk(disk, 5_000_000_123, 10)}`]).toEqual([size, '5000000123']);
  });
});

describe.concurrent('a wrong answer to a read is an I/O error that names its cause', () => {
  const partial =
    (range, body, headers = {}) =>
    (response) =>
      response.writeHead(206, { 'content-range': `bytes ${range}`, ...headers }).end(Buffer.alloc(body));
  test.for([
    ['the whole file', (response) => response.end(Buffer.alloc(100_000)), 'the server ignores Range'],
    ['a status of 500', (response) => response.writeHead(500).end('sorry'), 'HTTP 500 Internal Server Error'],
    ['a status of 204', (response) => response.writeHead(204).end(), 'HTTP 204'],
    ['a misplaced range', partial('0-99/100000', 100), 'asked for bytes 1000-1099, but the server sent bytes 0-99'],
    ['a short range', partial('1000-1049/100000', 50), 'the server sent bytes 1000-1049'],
    ['no range', partial('what', 100), 'no valid Content-Range'],
    ['a short length', partial('1000-1099/100000', 99, { 'content-length': 99 }), 'sent 99 bytes for a range of 100'],
    ['a short body', partial('1000-1099/100000', 99), 'the answer ended before the range did'],
    ['a long body', partial('1000-1099/100000', 101), 'the server sent more than the range'],
    ['another size', partial('1000-1099/100001', 100), 'its size was 100000 and is 100001'],
    ['another tag', partial('1000-1099/100000', 100, { etag: '"2"' }), 'its ETag differs'],
    ['compressed bytes', partial('1000-1099/100000', 100, { 'content-encoding': 'gzip' }), 'Content-Encoding'],
    ['a shrunken file', (response) => response.writeHead(416, { 'content-range': 'bytes */5' }).end(), 'and is 5'],
    ['rubbish', (response) => response.socket.end('SSH-2.0-what\r\n'), 'the answer is not valid HTTP'],
    ['a hang-up', (response) => response.destroy(), 'the connection closed with no answer'],
    ['silence', () => true, 'timed out after 1 s', 'timeout=1'],
    [
      'a stalled body',
      (response) => response.writeHead(206, { 'content-range': 'bytes 1000-1099/*' }).write('x'),
      'timed out',
      'timeout=1',
    ],
  ])('%s', async ([, answer, cause, ...words]) => {
    const web = await startWeb(({ headers }, response) => headers.range === 'bytes=1000-1099' && [answer(response)]);
    const served = await startStack(['-r', web.url, ...words]);
    const disk = await until(() => served.open().catch(() => undefined));
    await expect(readDisk(disk, 1000, 100)).rejects.toMatchObject({
      code: 'EIO',
      message: expect.stringContaining(cause),
    });
    expect(await until(() => readDisk(disk, 0, 10).catch(() => undefined))).toEqual(web.content.subarray(0, 10));
  });

  test('a stop does not wait for a silent server', async () => {
    const web = await startWeb(({ method }) => method === 'GET');
    const served = await startStack(['-r', web.url]);
    const reading = readDisk(await served.open()).catch((error) => error.message);
    await until(() => web.requests.length === 2);
    await served.stop();
    expect(await reading).toContain('the server is stopping');
  });
});

describe.concurrent('a redirect', () => {
  test('is followed once and remembered, and forgotten on any failure', async () => {
    let signature = 1;
    const web = await startWeb(({ url }, response) => {
      if (url === '/latest') return redirect(response, `disk.img?${signature}`);
      if (!url.endsWith(`?${signature}`)) return response.writeHead(410).end();
    });
    const disk = await openDisk(['-r', `${web.origin}/latest`]);
    await expectServed(web, disk);
    signature = 2;
    await expectServed(web, disk);
    await expectServed(web, disk);
    expect(asked(web).join()).toBe(
      'HEAD /latest,HEAD /disk.img?1,GET /disk.img?1,GET /disk.img?1,GET /latest,GET /disk.img?2,GET /disk.img?2',
    );
  });

  test('to a mirror goes on if the file has the same time there, and fails if it has not', async () => {
    const times = { '/a': 1e12, '/b': 1e12, '/c': 2e12 };
    let mirror = '/a';
    const web = await startWeb((request, response, { content }) => {
      if (request.path === '/latest') return redirect(response, mirror);
      if (request.path !== mirror) return response.writeHead(503).end();
      return sendRange(request, response, content, {
        etag: `"${mirror}"`,
        'last-modified': new Date(times[mirror]).toUTCString(),
      });
    });
    const disk = await openDisk(['-r', `${web.origin}/latest`]);
    mirror = '/b';
    await expectServed(web, disk);
    mirror = '/c';
    await expect(readDisk(disk)).rejects.toThrow('its modification time differs');
  });

  test('takes no credentials to another server', async () => {
    const other = await startWeb();
    const web = await startWeb(({ path }, response) => redirect(response, path === '/step' ? other.url : '/step'));
    const fixed = ['user=ann', 'password=pw', 'cookie=id=1', 'header=X-Token: t', 'header=User-Agent: disks'];
    const scripts = ['header-script=echo Authorization: t', 'cookie-script=echo id=1', 'user-agent=disks'];
    for (const words of [fixed, scripts]) await expectServed(other, await openDisk(['-r', web.url, ...words]));
    for (const { headers } of web.requests)
      expect(headers).toMatchObject({ authorization: expect.any(String), cookie: 'id=1' });
    for (const {
      headers: { host, connection, range, ...rest },
    } of other.requests)
      expect(rest).toEqual({ accept: '*/*', 'user-agent': 'disks' });
    expect([web.requests.length, other.requests.length]).toEqual([4, 4]);
  });

  test('is an error in a loop, or with followlocation=false', async () => {
    const web = await startWeb((_, response) => redirect(response, '/again'));
    await expect(openDisk(['-r', web.url])).rejects.toThrow('more than 30 redirects');
    await expect(openDisk(['-r', web.url, 'followlocation=false'])).rejects.toThrow('followlocation is false');
  });
});

describe.concurrent('headers', () => {
  const sent = async (...words) => {
    const web = await startWeb();
    await openDisk(['-r', web.url, ...words]);
    const { host, connection, ...headers } = web.requests[0].headers;
    return headers;
  };

  test('are added, emptied and removed as in curl, and there is no User-Agent unless one is given', async () => {
    expect(await sent()).toEqual({ accept: '*/*' });
    expect(await sent('user-agent=disks/1', 'header=Accept:', 'header=X-Empty;', 'header=X-Name: Zoë')).toEqual({
      'user-agent': 'disks/1',
      'x-empty': '',
      'x-name': Buffer.from('Zoë').toString('latin1'),
    });
    expect(await sent('user-agent=disks/1', 'header=user-agent:')).toEqual({ accept: '*/*' });
  });

  test('from a script see $url as data and $iteration, and may end in CRLF', async () => {
    const web = await startWeb();
    const url = `${web.url}?a='$(b)"`;
    await openDisk(['-r', url, 'header-script=printf "X-Url: %s\\r\\n\\r\\nX-Run: $iteration\\r\\n" "$url"']);
    expect(web.requests[0].headers).toMatchObject({ 'x-url': url, 'x-run': '0' });
  });
});

describe.concurrent.for([
  ['header', 'authorization', 'echo "Authorization: run=$iteration"'],
  ['cookie', 'cookie', 'echo "run=$iteration"'],
])('a %s script', ([kind, header, script]) => {
  const runs = (web) => [...new Set(web.requests.map(({ headers }) => headers[header]))];

  test('runs again, once for all waiting reads, when its token expires mid-copy', async () => {
    let valid = 'run=0';
    const web = await startWeb(({ headers }, response) => headers[header] !== valid && response.writeHead(401).end());
    const disk = await openDisk(['-r', web.url, `${kind}-script=${script}`]);
    await expectServed(web, disk);
    valid = 'run=1';
    await Promise.all(Array.from({ length: 8 }, () => expectServed(web, disk)));
    expect(runs(web)).toEqual(['run=0', 'run=1']);
    valid = 'none';
    await expect(readDisk(disk)).rejects.toThrow('HTTP 401');
    expect(runs(web)).toEqual(['run=0', 'run=1', 'run=2']);
  });

  test('runs again when its renewal is due', async () => {
    const web = await startWeb();
    const began = Date.now();
    const disk = await openDisk(['-r', web.url, `${kind}-script=${script}`, `${kind}-script-renew=1`]);
    await until(async () => (await readDisk(disk, 0, 1)) && runs(web).includes('run=1'));
    expect(Date.now() - began).toBeGreaterThanOrEqual(1000);
  });

  test.for([
    ['echo no login >&2; exit 3', 'exit status 3: no login'],
    ['printf "a: b\\001"', 'the value holds a line break or a control character'],
    ['yes', 'printed more than 64 KiB'],
    ['sleep 100', /timed out|did not finish/, 'timeout=1'],
  ])('that does %s fails the request, and nothing is sent', async ([failing, cause, ...words]) => {
    const web = await startWeb();
    await expect(openDisk(['-r', web.url, `${kind}-script=${failing}`, ...words])).rejects.toThrow(cause);
    expect(web.requests).toEqual([]);
  });
});

describe.concurrent('cookies', () => {
  const gate = ({ path, headers }, response) => {
    const cookies = ['pass=1; HttpOnly', 'long=2; Max-Age=1000', 'old=; Max-Age=0', 'alien=3; Domain=disks.test'];
    if (path === '/login') return redirect(response, '/disk.img', { 'set-cookie': cookies });
    if (!headers.cookie?.includes('pass=1')) return response.writeHead(403).end();
  };

  test('from the server are kept only with cookiefile=, which may be empty', async () => {
    const web = await startWeb(gate);
    await expect(openDisk(['-r', `${web.origin}/login`])).rejects.toThrow('HTTP 403');
    await expectServed(web, await openDisk(['-r', `${web.origin}/login`, 'cookiefile=', 'cookie=own=0']));
    expect(web.requests.at(-1).headers.cookie).toBe('pass=1; long=2; own=0');
  });

  test('in a cookiejar= are read, and saved privately in a form that curl reads', async () => {
    const web = await startWeb(gate);
    const jar = join(scratchFolder(), 'jar');
    writeFileSync(jar, '127.0.0.1\tFALSE\t/\tFALSE\t0\told\tx\n.disks.test\tTRUE\t/a\tTRUE\t4000000000\tkept\ty\n');
    await (await openDisk(['-r', `${web.origin}/login`, `cookiejar=${jar}`])).close();
    expect(web.requests[0].headers.cookie).toBe('old=x');
    expect(readFileSync(jar, 'utf8')).toContain('.disks.test\tTRUE\t/a\tTRUE\t4000000000\tkept\ty\n');
    expect(statSync(jar).mode & 0o777).toBe(0o600);
    await must('curl', ['-sfI', '-b', jar, web.url]);
    expect(web.requests.at(-1).headers.cookie.split('; ').sort()).toEqual(['long=2', 'pass=1']);
  });

  test.for([
    ['as curl writes it', '# Netscape HTTP Cookie File\n\n#HttpOnly_127.0.0.1\tFALSE\t/\tFALSE\t0\tpass\t1\n'],
    ['in UTF-16 with CRLF', Buffer.from('\ufeff127.0.0.1\tFALSE\t/\tFALSE\t0\tpass\t1\r\n\r\n', 'utf16le')],
    ['with spaces for tabs', '  127.0.0.1   false /  false 0 pass 1 '],
    ['of headers', 'HTTP/1.1 200 OK\r\nServer: x\r\nset-cookie: pass=1\r\n'],
    [
      'with others that do not apply',
      'Set-Cookie: pass=1\nSet-Cookie: a=1; Secure\n127.0.0.1\tFALSE\t/\tFALSE\t5\tb\t1',
    ],
  ])('come from a file %s', async ([, text]) => {
    const web = await startWeb();
    const served = await startStack(['-r', web.url, `cookiefile=${writeFiles(scratchFolder(), { text })}/text`]);
    await served.open();
    expect([web.requests[0].headers.cookie, served.logged]).toEqual(['pass=1', []]);
  });

  test('never overwrite a cookiejar= that is some other file', async () => {
    const folder = writeFiles(scratchFolder(), { notes: 'my only copy\n' });
    await expect(startStack(['-r', (await startWeb()).url, `cookiejar=${folder}/notes`])).rejects.toThrow(
      'not a cookie file',
    );
  });
});

describeBlockDevice(
  'curl with ranged PUT',
  async () => {
    const { url, content } = await startWeb(takingPuts());
    return { words: [url], content };
  },
  { operations: 100 },
);

describe.concurrent('a write', () => {
  const data = Buffer.from('written');
  const unchanged = (web) =>
    expect([...web.files.keys(), web.files.get('/disk.img').equals(web.content)]).toEqual(['/disk.img', true]);

  test('arrives, and leaves no scratch file', async () => {
    const web = await startWeb(takingPuts());
    const disk = await openDisk([web.url]);
    await Promise.all([disk.write(data, 500), disk.write(data, 0)]);
    for (const at of [0, 500]) data.copy(web.content, at);
    unchanged(web);
    await expectServed(web, disk);
    expect(disk.flush).toBeUndefined();
  });

  const ignoringPaths = (request, ...rest) => takingPuts()(Object.assign(request, { path: '/disk.img' }), ...rest);
  test.for([
    ['replaces the file', takingPuts({ appliesRange: false }), 'does not apply the range'],
    ['takes no new file', takingPuts({ newFiles: false }), 'HTTP 403.*ranged-put=true'],
    ['ignores the path', ignoringPaths, 'ranged-put=true'],
    [
      'says yes and does nothing',
      ({ method }, response) => method === 'PUT' && response.writeHead(200).end(),
      'no scratch file',
    ],
    ['takes no PUT', undefined, 'HTTP 405.*ranged-put=true'],
  ])('is not offered, and the image gets no PUT, if the server %s', async ([, server, cause]) => {
    const web = await startWeb(server);
    const { open, logged } = await startStack([web.url]);
    const [disk, second] = [await open(), await open()];
    expect([disk.write, second.write]).toEqual([undefined, undefined]);
    expect(logged).toEqual([expect.stringMatching(`^warning: the export is read-only: .*${cause}`)]);
    expect(asked(web)).not.toContain('PUT /disk.img');
    unchanged(web);
    await expectServed(web, disk);
  });

  test('is offered to the next client once the server has got over its trouble', async () => {
    let busy = true;
    const web = await startWeb((request, response, web) =>
      busy && request.method === 'PUT' ? response.writeHead(503).end() : takingPuts()(request, response, web),
    );
    const { open } = await startStack([web.url]);
    expect((await open()).write).toBeUndefined();
    busy = false;
    expect((await open()).write).toBeDefined();
  });

  test.for(['-r', '--filter=cow'])('is not even tried under %s', async (word) => {
    const web = await startWeb(takingPuts());
    await openDisk([word, web.url]);
    expect(asked(web)).toEqual(['HEAD /disk.img']);
  });

  test('to a server that allows no trial needs ranged-put=true', async () => {
    const web = await startWeb(takingPuts({ newFiles: false }));
    await (await openDisk([web.url, 'ranged-put=true'])).write(data, 5);
    data.copy(web.content, 5);
    unchanged(web);
  });

  test('that finds the server full gets ENOSPC', async () => {
    const web = await startWeb(({ method }, response) => method === 'PUT' && response.writeHead(507).end());
    await expect((await openDisk([web.url, 'ranged-put=true'])).write(data, 5)).rejects.toMatchObject({
      code: 'ENOSPC',
    });
  });
});

describe.concurrent('the log', () => {
  const logOf = async (debugFlags) => {
    const web = await startWeb(({ method, path }, response) =>
      path === '/disk.img'
        ? redirect(response, '/SECRET-path?SECRET-signature')
        : method === 'GET' && response.writeHead(500, 'SECRET').end(),
    );
    web.files.set('/SECRET-path', web.content);
    const url = `${web.url.replace('//', '//ann:SECRET-password@')}?SECRET-query`;
    const served = await startStack(['-r', url, 'cookie=a=SECRET-cookie', 'header-script=echo X-Token: SECRET-token'], {
      debugFlags,
    });
    const failure = await readDisk(await served.open()).catch((error) => error.message);
    await served.stop();
    return [failure, ...served.logged].join('\n');
  };

  test('has no password, token or cookie', async () => {
    const log = await logOf({});
    expect(log).toMatch(/^read "http:\/\/127.0.0.1:\d+\/disk.img\?…" \(redirected to .*\): HTTP 500/);
    expect(log).not.toContain('SECRET');
  });

  test.for([
    [{ 'curl.scripts': 1 }, /debug: header-script: X-Token: SECRET-token/],
    [{ 'curl.verbose': 1 }, /debug: > Cookie: a=SECRET-cookie\n.*debug: < HTTP 302 Found/s],
    [{ 'curl.verbose': 1, 'curl.verbose.ids': 1 }, /debug: conn \d xfer 1: > HEAD \/SECRET-path/],
    [{ 'curl.times': 1 }, /times \(-D curl.times=1\):.*first byte received {11}: +(?!0\.000000)\d+\.\d{6} s/s],
  ])('with the flags %o shows what they ask for', async ([flags, wanted]) => {
    expect(await logOf(flags)).toMatch(wanted);
  });
});

test.for([
  ['socks5', '127.0.0.1'],
  ['socks5h', 'disks.test'],
])('a %s proxy is asked for %s', async ([scheme, wanted]) => {
  const web = await startWeb();
  const { port } = web.server.address();
  const targets = [];
  const socks = createServer(async (client) => {
    await once(
      client.on('error', () => {}),
      'data',
    );
    client.write(Buffer.of(5, 0));
    const [request] = await once(client, 'data');
    targets.push(request[3] === 1 ? request.subarray(4, 8).join('.') : `${request.subarray(5, -2)}`);
    client.write(Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
    client.pipe(connect(port, '127.0.0.1').on('error', () => {})).pipe(client);
  });
  await once(socks.listen(0, '127.0.0.1'), 'listening');
  onCleanUp(() => void socks.close());
  const words = [`proxy=${scheme}://127.0.0.1:${socks.address().port}`, `resolve=disks.test:${port}:127.0.0.1`];
  await expectServed(web, await openDisk(['-r', `http://disks.test:${port}/disk.img`, ...words]));
  expect(targets).toEqual([wanted]);
});

// Nothing connects before a client comes, so these name no server.
test.for([
  [['url=sftp://host.test/disk'], 'the protocol sftp is not supported'],
  [['url=http://ann:pw@[bad/'], /^url=: not a valid URL$/],
  [['url=file:///no/such/disk'], 'open "/no/such/disk": no such file or directory'],
  [['protocols=https'], 'protocols= does not allow http'],
  [['protocols=htp'], 'unknown protocol "htp"'],
  [['http-version=3'], 'http-version=3 is not supported'],
  [['ssl-version=sslv3'], 'ssl-version=sslv3'],
  [['ssl-cipher-list=NO-SUCH'], 'ssl-cipher-list="NO-SUCH": names no known cipher'],
  [['tls13-ciphers=TLS_NO_SUCH'], 'tls13-ciphers="TLS_NO_SUCH": names no known cipher'],
  [['cainfo=/no/such'], 'cainfo="/no/such": no such file'],
  [['cainfo=package.json'], 'holds no certificate'],
  [['header=X-A: b\r\nX-B: c'], 'header=: the value holds a line break'],
  [['cookie=a=b\nX-B: c'], 'cookie=: the value holds a line break'],
  [['user-agent=a\nb'], 'user-agent=: the value holds a line break'],
  [['header=Bearer token'], /^header=: expected "Name: value", "Name:" or "Name;"$/],
  [['header=Range: bytes=0-1'], 'Range is set by tsh'],
  [['header=A: b', 'header-script=true'], 'header= and header-script= cannot be used together'],
  [['cookie=a=b', 'cookie-script=true'], 'cookie= and cookie-script= cannot be used together'],
  [['header-script-renew=5'], 'header-script-renew= needs header-script='],
  [['cookiefile=-'], 'cookiefile= needs the name of a file'],
  [['resolve=host.test:80:nowhere'], 'expected HOST:PORT:ADDRESS'],
  [['proxy=gopher://host.test'], "a proxy's protocol is one of"],
  [['connections=0'], 'connections= takes a whole number from 1'],
])('%j is refused at the start', async ([words, cause]) => {
  await expect(startStack(['-r', 'curl', 'url=http://host.test/disk', ...words])).rejects.toThrow(cause);
});
