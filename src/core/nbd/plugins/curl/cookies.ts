import { randomBytes } from 'node:crypto';
import { realpath, rename, rm, stat, writeFile } from 'node:fs/promises';
import { Cookie, CookieJar, canonicalDomain, MemoryCookieStore } from 'tough-cookie';
import { ignore, unlessThrown } from '../../../base/async.js';
import { KiB, nativePath, toBytes } from '../../../base/bytes.js';
import { describeCause, errorCode, TshError, UsageError } from '../../../base/errors.js';
import { readSmallFile } from '../../../base/small-file.js';
import { decodeTextFile, quoted } from '../../../base/text.js';

// RFC 6265, section 6.1.
const LARGEST_COOKIE = 4 * KiB;
const MOST_NEW_COOKIES = 3000;
const HTTP_ONLY = '#HttpOnly_';

/** The cookies that servers set, and curl's files of them. Text is held a byte a character, as headers are. */
export class Cookies {
  private readonly store = new MemoryCookieStore();
  private readonly jar = new CookieJar(this.store, { allowSecureOnLocal: false });
  private readonly received = new Set<string>();

  headerFor(url: URL): string {
    return this.jar.getCookieStringSync(url.href);
  }

  receive(url: URL, setCookies: readonly string[] = []): void {
    for (const text of setCookies) {
      const cookie = text.length <= LARGEST_COOKIE ? Cookie.parse(text) : undefined;
      const identity = [url.host, cookie?.domain, cookie?.path, cookie?.key].join(' ');
      if (!cookie || (this.received.size >= MOST_NEW_COOKIES && !this.received.has(identity))) continue;
      this.received.add(identity);
      this.jar.setCookieSync(withFixedExpiry(cookie), url.href, { ignoreError: true });
    }
  }

  /** Reads a file in Netscape's format, or of Set-Cookie lines. Those that name no domain are for `url`'s host. */
  async load(parameter: string, path: string, url: URL, warn: (text: string) => void): Promise<void> {
    const name = `${parameter}=${quoted(path)}`;
    let bytes: Buffer;
    try {
      bytes = readSmallFile(path).bytes;
    } catch (cause) {
      if (errorCode(cause) !== 'ENOENT') throw new UsageError(`${name}: ${describeCause(cause)}`, { cause });
      if (parameter === 'cookiefile') warn(`${name}: no such file, so there are no cookies to start with`);
      return;
    }
    const { cookies, damagedLines } = parseCookieFile(bytes, url.hostname);
    if (damagedLines.length > 0 && parameter === 'cookiejar' && cookies.length === 0) {
      throw new UsageError(`${name}: this is not a cookie file, and saving cookies would overwrite it`);
    }
    if (damagedLines.length > 0) warn(`${name}: no cookie on line ${damagedLines.slice(0, 10).join(', ')}`);
    for (const cookie of cookies) await this.store.putCookie(cookie);
  }

  async save(path: string): Promise<void> {
    const lines = (await this.store.getAllCookies()).filter((cookie) => cookie.TTL() > 0).map(netscapeLine);
    const bytes = Buffer.from(['# Netscape HTTP Cookie File', ...lines, ''].join('\n'), 'latin1');
    const target = await realpath(path).catch(() => path);
    const part = nativePath(`${target}.${randomBytes(4).toString('hex')}.tmp`);
    try {
      // Renaming onto a device such as /dev/null would replace it.
      if ((await stat(nativePath(target)).catch(ignore))?.isFile() === false) return await writeFile(target, bytes);
      await writeFile(part, bytes, { mode: 0o600, flag: 'wx' });
      await rename(part, nativePath(target));
    } catch (cause) {
      await rm(part, { force: true }).catch(ignore);
      throw new TshError(`write cookiejar=${quoted(path)}: ${describeCause(cause)}`, { cause });
    }
  }
}

export function parseCookieFile(bytes: Buffer, defaultHost: string): { cookies: Cookie[]; damagedLines: number[] } {
  const cookies: Cookie[] = [];
  const damagedLines: number[] = [];
  for (const [index, raw] of toBytes(decodeTextFile(bytes)).toString('latin1').split('\n').entries()) {
    const line = raw.replace(/^[ \t]+/, '');
    // A file that `curl -D` wrote has the other headers too.
    if (/^(\s*$|#(?!HttpOnly_)|HTTP\/\d|(?!set-cookie:)[\w-]+: )/i.test(line)) continue;
    const cookie = /^set-cookie:/i.test(line) ? fromHeader(line, defaultHost) : fromNetscape(line);
    if (cookie?.domain && !/[^\x20-\x7e\x80-\xff]/.test(cookie.cookieString())) cookies.push(cookie);
    else damagedLines.push(index + 1);
  }
  return { cookies, damagedLines };
}

function fromHeader(line: string, defaultHost: string): Cookie | undefined {
  const cookie = Cookie.parse(line.slice(line.indexOf(':') + 1).trim());
  if (!cookie) return undefined;
  const place = { hostOnly: !cookie.domain, domain: domainOf(cookie.domain ?? defaultHost), path: cookie.path ?? '/' };
  return withFixedExpiry(Object.assign(cookie, place));
}

function fromNetscape(line: string): Cookie | undefined {
  const httpOnly = line.toLowerCase().startsWith(HTTP_ONLY.toLowerCase());
  const bare = line.slice(httpOnly ? HTTP_ONLY.length : 0);
  // Editors turn tabs into spaces.
  const fields = bare.split(bare.includes('\t') ? '\t' : / +/).map((field) => field.replace(/^ +| +$/g, ''));
  const [domain = '', subdomains = '', path, secure = '', seconds = '', key, ...value] = fields;
  if (!key || !/^(true|false){2}\d+$/i.test(subdomains + secure + seconds)) return undefined;
  const expires = new Date(Number(seconds) * 1000);
  return new Cookie({
    key,
    value: value.join(' ').replace(/ +$/, ''),
    domain: domainOf(domain),
    hostOnly: /false/i.test(subdomains),
    path,
    secure: /true/i.test(secure),
    httpOnly,
    expires: expires.getTime() > 0 ? expires : 'Infinity',
  });
}

function domainOf(text: string): string | null {
  return (URL.canParse(`http://${text}`) && unlessThrown(() => canonicalDomain(text))) || null;
}

/** tough-cookie counts Max-Age from the last use, so a cookie that is in use would never expire. */
function withFixedExpiry(cookie: Cookie): Cookie {
  if (cookie.maxAge === null) return cookie;
  const expires = new Date(Math.max(1, Date.now() + Number(cookie.maxAge) * 1000));
  return Object.assign(cookie, { maxAge: null, expires: Number.isNaN(expires.getTime()) ? 'Infinity' : expires });
}

function netscapeLine({ domain, hostOnly, path, secure, httpOnly, expires, key, value }: Cookie): string {
  const flag = (on: boolean): string => (on ? 'TRUE' : 'FALSE');
  const seconds = expires instanceof Date ? Math.floor(expires.getTime() / 1000) : 0;
  const host = `${httpOnly ? HTTP_ONLY : ''}${hostOnly ? '' : '.'}${domain}`;
  return [host, flag(!hostOnly), path, flag(secure), seconds, key, value].join('\t');
}
