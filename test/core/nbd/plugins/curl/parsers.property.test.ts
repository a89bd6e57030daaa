import { readFileSync, writeFileSync } from 'node:fs';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UsageError } from '../../../../../src/core/base/errors.js';
import { parseUrl, shownUrl } from '../../../../../src/core/nbd/plugins/curl/address.js';
import { Cookies, parseCookieFile } from '../../../../../src/core/nbd/plugins/curl/cookies.js';
import { parseHeader } from '../../../../../src/core/nbd/plugins/curl/headers.js';
import { parseContentRange } from '../../../../../src/core/nbd/plugins/curl/http.js';
import { chooseProxy } from '../../../../../src/core/nbd/plugins/curl/proxy.js';
import { ReadMerger } from '../../../../../src/core/nbd/plugins/curl/read-merger.js';
import { Resolver } from '../../../../../src/core/nbd/plugins/curl/resolver.js';
import { seeded } from '../../../../support/property.js';
import { scratchFolder } from '../../../../support/scratch.js';

/** Text made of the given words, of any bytes, and of the marks that parsers split on. */
const textOf = (...words) =>
  fc
    .array(
      fc.oneof(
        fc.constantFrom(...words),
        fc.constantFrom(...':;/@[]=,. \t\r\n\0'),
        fc.string({ unit: 'binary', maxLength: 3 }),
      ),
    )
    .map((parts) => parts.join(''));

function attempt(parse) {
  try {
    return parse();
  } catch (error) {
    return error;
  }
}

test('a header that is accepted is one valid header', () => {
  const holds = (rest) => {
    const header = attempt(() => parseHeader(`X-A:${rest}`));
    if (header instanceof Error) return /control character/.test(header.message);
    validateHeaderName(header.name);
    validateHeaderValue(header.name, header.value ?? '');
    return true;
  };
  fc.assert(fc.property(textOf('X-B: c'), holds), seeded());
});

test('Content-Range gives its own numbers exactly, or none', () => {
  const number = fc.bigInt(0n, 2n ** 54n);
  const exact = (value) => (value < 2n ** 53n ? Number(value) : undefined);
  const holds = (first, last, size, extra) => {
    const text = `bytes ${first}-${last}/${size}`;
    expect(parseContentRange(text)).toEqual({ first: exact(first), last: exact(last), size: exact(size) });
    expect(parseContentRange(`${text},${extra}`)).toEqual({});
  };
  fc.assert(fc.property(number, number, number, fc.string(), holds), seeded());
});

test('a URL, a proxy, no_proxy and resolve= are understood or are a usage error', () => {
  const text = textOf('http://', 'socks5://', 'host.test', '::1', '10.0.0.1', '80', '999999', '%');
  const holds = (one, other) =>
    [
      () => shownUrl(parseUrl(one)),
      () => chooseProxy(new URL('http://10.0.0.1/'), { proxy: one, env: { no_proxy: other } }),
      () => new Resolver([one], 0),
    ]
      .map(attempt)
      .every((result) => !(result instanceof Error) || result instanceof UsageError);
  fc.assert(fc.property(text, text, holds), seeded(500));
});

test.for([
  ['http://a.host.test', { http_proxy: 'p' }, 'p:1080'],
  ['http://a.host.test', { HTTP_PROXY: 'p' }, undefined],
  ['https://a.host.test', { http_proxy: 'p', ALL_PROXY: 'http://q:80/' }, 'q:80'],
  ['ftp://a.host.test', { FTP_PROXY: 'https://p', all_proxy: 'q' }, 'p:443'],
  ['http://a.host.test', { http_proxy: 'p', NO_PROXY: 'x, .HOST.test' }, undefined],
  ['http://ghost.test', { http_proxy: 'p', no_proxy: 'host.test' }, 'p:1080'],
  ['http://[::1]', { http_proxy: 'p', no_proxy: '::1' }, undefined],
  ['http://10.1.0.1', { http_proxy: 'p', no_proxy: '10.0.0.0/16,0.1' }, 'p:1080'],
  ['http://a.host.test', { http_proxy: 'p', no_proxy: '*' }, undefined],
])('%s with %j goes through %s', ([url, env, wanted]) => {
  const proxy = chooseProxy(new URL(url), { env });
  expect(proxy && `${proxy.host}:${proxy.port}`).toBe(wanted);
});

test('any cookie file gives only cookies that are safe in a header', () => {
  const text = textOf(
    'Set-Cookie: a=',
    'host.test\tTRUE\t/\tFALSE\t0\ta\t',
    '#HttpOnly_',
    '; Max-Age=',
    '; Domain=',
    '9'.repeat(20),
  );
  const holds = (file) => {
    for (const cookie of parseCookieFile(Buffer.from(file), 'host.test').cookies)
      validateHeaderValue('Cookie', cookie.cookieString());
  };
  fc.assert(fc.property(text, holds), seeded(500));
});

test('a cookie whose domain is no host name is left out, from a file or from a server', () => {
  const line = '.#\0host.test\tTRUE\t/\tFALSE\t0\ta\t1';
  expect(parseCookieFile(Buffer.from(line), 'host.test')).toEqual({ cookies: [], damagedLines: [1] });
  const [cookies, url] = [new Cookies(), new URL('http://host.test')];
  cookies.receive(url, ['a=1; Domain=é|[', 'b=2']);
  expect(cookies.headerFor(url)).toBe('b=2');
});

test('a cookie jar is saved as it was read', async () => {
  const path = join(scratchFolder(), 'jar');
  const word = fc.stringMatching(/^[\w%"-]{1,8}$/);
  const line = fc
    .tuple(
      fc.constantFrom('', '#HttpOnly_'),
      fc.constantFrom('.host.test\tTRUE', 'host.test\tFALSE'),
      word,
      fc.constantFrom('TRUE\t0', 'FALSE\t4000000000'),
      word,
      word,
    )
    .map(([mark, domain, folder, rest, key, value]) => `${mark}${domain}\t/${folder}\t${rest}\t${key}\t${value}`);
  const holds = async (cookie) => {
    const text = `# Netscape HTTP Cookie File\n${cookie}\n`;
    writeFileSync(path, text.replaceAll('\n', '\r\n'));
    const cookies = new Cookies();
    await cookies.load('cookiejar', path, new URL('http://host.test'), expect.unreachable);
    await cookies.save(path);
    expect(readFileSync(path, 'utf8')).toBe(text);
  };
  await fc.assert(fc.asyncProperty(line, holds), seeded(30));
});

test('merged reads each get their own bytes, even when a request starts again half way', async () => {
  const content = Buffer.from(Array.from({ length: 256 }, (_, i) => i));
  const ranges = fc.array(fc.tuple(fc.nat(20), fc.integer({ min: 1, max: 3 })), { maxLength: 30 });
  const holds = async (wanted, capacity, cutAt) => {
    const fetch = async (run) => {
      await null;
      expect(run.length).toBeLessThanOrEqual(50);
      run.write(content.subarray(run.offset, run.offset + Math.min(cutAt, run.length)));
      run.answerEarly();
      run.rewind();
      run.write(content.subarray(run.offset, run.offset + run.length));
    };
    const merger = new ReadMerger(fetch, () => capacity, 50);
    const read = async ([block, count]) => {
      const buffer = Buffer.alloc(count * 10);
      await merger.read(buffer, block * 10);
      expect(buffer).toEqual(content.subarray(block * 10, (block + count) * 10));
    };
    await Promise.all(wanted.map(read));
  };
  await fc.assert(fc.asyncProperty(ranges, fc.integer({ min: 1, max: 3 }), fc.nat(50), holds), seeded(100));
});
