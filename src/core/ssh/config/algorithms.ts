import { quoted } from '../../base/text.js';
import { matchesList, matchesPattern } from './patterns.js';
import { BadLine } from './words.js';

export interface AlgorithmFamily {
  /** What tsh offers when the config says nothing. */
  defaults: string[];
  /** Every name that some OpenSSH takes. */
  known: string[];
}

function family(defaults: string[], others: string[]): AlgorithmFamily {
  return { defaults, known: [...defaults, ...others] };
}

const openssh = (name: string): string => `${name}@openssh.com`;
const etm = (name: string): string => openssh(`${name}-etm`);
const certified = (name: string): string => openssh(`${name.replace('@openssh.com', '')}-cert-v01`);
const NIST_CURVES = ['nistp256', 'nistp384', 'nistp521'];

export const CIPHERS: AlgorithmFamily = family(
  [...['aes128-gcm', 'aes256-gcm', 'chacha20-poly1305'].map(openssh), 'aes128-ctr', 'aes192-ctr', 'aes256-ctr'],
  ['3des-cbc', 'aes128-cbc', 'aes192-cbc', 'aes256-cbc'],
);

const SHA2_MACS = ['hmac-sha2-256', 'hmac-sha2-512'];
const OLD_MACS = ['hmac-sha1', 'hmac-sha1-96', 'hmac-md5', 'hmac-md5-96'];
const UMACS = ['umac-64', 'umac-128'];
export const MACS: AlgorithmFamily = family(
  [...SHA2_MACS.map(etm), ...SHA2_MACS],
  [...OLD_MACS, ...OLD_MACS.map(etm), ...UMACS.map(openssh), ...UMACS.map(etm)],
);

const group = (name: string): string => `diffie-hellman-group${name}`;
export const KEY_EXCHANGES: AlgorithmFamily = family(
  [
    'curve25519-sha256',
    'curve25519-sha256@libssh.org',
    ...NIST_CURVES.map((curve) => `ecdh-sha2-${curve}`),
    ...['-exchange-sha256', '16-sha512', '18-sha512', '14-sha256'].map(group),
  ],
  [
    ...['1-sha1', '14-sha1', '-exchange-sha1'].map(group),
    'sntrup761x25519-sha512',
    'sntrup761x25519-sha512@openssh.com',
    'mlkem768x25519-sha256',
  ],
);

const MODERN_SIGNATURES = [
  'ssh-ed25519',
  ...NIST_CURVES.map((curve) => `ecdsa-sha2-${curve}`),
  ...['sk-ssh-ed25519', 'sk-ecdsa-sha2-nistp256'].map(openssh),
  'rsa-sha2-512',
  'rsa-sha2-256',
];
const OTHER_SIGNATURES = [openssh('webauthn-sk-ecdsa-sha2-nistp256'), 'ssh-dss', 'ssh-rsa'];
export const CA_SIGNATURES: AlgorithmFamily = family(MODERN_SIGNATURES, OTHER_SIGNATURES);
export const SIGNATURES: AlgorithmFamily = family(
  [...MODERN_SIGNATURES.map(certified), ...MODERN_SIGNATURES],
  [...OTHER_SIGNATURES, ...OTHER_SIGNATURES.map(certified)],
);

/** A list replaces the defaults; after `+` it follows them, after `^` it leads them, after `-` it is taken out. */
export function assembleAlgorithms(list: string, { defaults, known }: AlgorithmFamily): string[] {
  const patterns = list
    .replace(/^[-+^]/, '')
    .split(',')
    .filter(Boolean);
  if (list.startsWith('-')) {
    const left = defaults.filter((name) => !matchesList(name, patterns));
    if (left.length === 0) throw new BadLine('no algorithm is left');
    return left;
  }
  const named = patterns.flatMap((pattern) => {
    const names = known.filter((name) => matchesPattern(name, pattern));
    if (names.length === 0) throw new BadLine(`unknown algorithm ${quoted(pattern)}`);
    return names;
  });
  if (named.length === 0) throw new BadLine('no algorithm is named');
  return [...new Set([...(list.startsWith('+') ? defaults : []), ...named, ...(list.startsWith('^') ? defaults : [])])];
}
