import { param } from '../../params.js';
import type { Config } from '../../plugin.js';
import { readSecret } from '../../secret.js';
import { headerValue, parseHeader } from './headers.js';

/** The longest time that a timer takes. */
const MOST_SECONDS = 2_147_483;
const TLS_VERSIONS = ['tlsv1.0', 'tlsv1.1', 'tlsv1.2', 'tlsv1.3'];

const seconds = (help: string) => param.integer(help, 0, MOST_SECONDS).default(0);

export const params = {
  url: param.string('The disk image: http, https, ftp, ftps, ftpes or file', 'URL'),
  connections: param.integer('The most connections to open, for all clients together', 1, 1024).default(16),
  timeout: seconds('The seconds that a request may take; with 0, it may not stall for 2 minutes'),
  followlocation: param.boolean('Follow redirects').default(true),
  protocols: param.string('The protocols that the URL and its redirects may use', 'NAME,...').optional(),
  'http-version': param
    .choice('The version of HTTP; 3 is refused', [
      'none',
      '1.0',
      '1.1',
      '2.0',
      '2TLS',
      '2-prior-knowledge',
      '3',
      '3only',
    ])
    .default('none'),
  'ranged-put': param.boolean('The server is known to apply the range of a PUT: write without a trial').default(false),

  user: param.string('The user to log in as', 'USER').optional(),
  password: param.secret("The user's password").optional(),
  'user-agent': param.custom('The User-Agent header; by default there is none', 'TEXT', headerValue).optional(),
  header: param
    .custom('"Name: value" sends a header, "Name;" an empty one, and "Name:" none', 'HEADER', parseHeader)
    .repeated(),
  'header-script': param.string('A shell script that prints headers', 'SCRIPT').optional(),
  'header-script-renew': seconds('Run it again after this many seconds'),
  cookie: param
    .secret('The cookies to send: "name=value; other=value"')
    .with({ parse: async (...given) => headerValue(await readSecret(...given)) })
    .optional(),
  'cookie-script': param.string('A shell script that prints the cookies', 'SCRIPT').optional(),
  'cookie-script-renew': seconds('Run it again after this many seconds'),
  cookiefile: param
    .file("Keep the server's cookies, starting with those in this file, or with none if empty")
    .optional(),
  cookiejar: param.file('Like cookiefile, and save them to it').optional(),

  cainfo: param.file("Trust these authorities in place of the system's; if empty, none").optional(),
  capath: param.folder('Trust the authorities in this folder too').optional(),
  sslverify: param.boolean("Check the server's certificate").default(true),
  'ssl-version': param
    .choice('The lowest version of TLS, or with max- the highest', [
      ...['default', 'tlsv1', ...TLS_VERSIONS, 'sslv2', 'sslv3'],
      ...['default', ...TLS_VERSIONS].map((version) => `max-${version}`),
    ])
    .default('default'),
  'ssl-cipher-list': param.string('The ciphers of TLS 1.2 and before', 'CIPHER:...').optional(),
  'tls13-ciphers': param.string('The ciphers of TLS 1.3', 'CIPHER:...').optional(),

  proxy: param.string('An HTTP, HTTPS or SOCKS proxy; if empty, none', 'URL').optional(),
  'proxy-user': param.string('The user for the proxy', 'USER').optional(),
  'proxy-password': param.secret('The password for the proxy').optional(),
  resolve: param.string('Use this address for a host', 'HOST:PORT:ADDRESS').repeated(),
  ipresolve: param.choice('The version of IP', ['any', 'v4', 'v6']).default('any'),
  'unix-socket-path': param.file('Connect to this Unix socket in place of the host').optional(),
  'tcp-keepalive': param.boolean('Send TCP keepalives').default(false),
  'tcp-nodelay': param.boolean("Turn Nagle's algorithm off").default(true),
};

export type CurlConfig = Config<typeof params>;
