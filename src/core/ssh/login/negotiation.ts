import type { Algorithms } from 'ssh2';
import ssh2Constants from 'ssh2/lib/protocol/constants.js';
import { LoginError } from '../../base/errors.js';
import { FieldReader } from '../../base/field-reader.js';
import { printable, quoted } from '../../base/text.js';
import { CIPHERS, KEY_EXCHANGES, MACS, SIGNATURES } from '../config/algorithms.js';
import { type Attempt, NeedsOpenSsh } from './attempt.js';

const KEXINIT = 20;

/** `position` is that of its list in a KEXINIT (RFC 4253, section 7.1). */
const KINDS = [
  { name: 'kex', noun: 'key exchange', option: 'KexAlgorithms', position: 0, family: KEY_EXCHANGES },
  { name: 'serverHostKey', noun: 'host key type', option: 'HostKeyAlgorithms', position: 1, family: SIGNATURES },
  { name: 'cipher', noun: 'cipher', option: 'Ciphers', position: 2, family: CIPHERS },
  { name: 'hmac', noun: 'MAC', option: 'MACs', position: 4, family: MACS },
] as const;

type Lists = Record<(typeof KINDS)[number]['name'], string[]>;

const SUPPORTED: Lists = {
  kex: ssh2Constants.SUPPORTED_KEX,
  serverHostKey: ssh2Constants.SUPPORTED_SERVER_HOST_KEY,
  cipher: ssh2Constants.SUPPORTED_CIPHER,
  hmac: ssh2Constants.SUPPORTED_MAC,
};

/** What a stock ssh offers beyond tsh's defaults. */
const ONLY_IN_OPENSSH = /^(sntrup|mlkem|umac-|sk-|hmac-sha1(-etm@openssh\.com)?$)|-cert-v01@/;

/** The algorithms that the config allows and ssh2 has. */
export function algorithmsToOffer({ config }: Attempt, hostKeyAlgorithms: string[]): Algorithms & Lists {
  const wanted = {
    kex: config.kexAlgorithms,
    serverHostKey: hostKeyAlgorithms,
    cipher: config.ciphers,
    hmac: config.macs,
  };
  const offer = { ...wanted, compress: config.compression ? ['zlib@openssh.com', 'zlib', 'none'] : ['none'] };
  for (const { name, noun } of KINDS) {
    offer[name] = wanted[name].filter((algorithm) => SUPPORTED[name].includes(algorithm));
    if (offer[name].length === 0) throw new NeedsOpenSsh(config.name, `the ${noun} ${wanted[name].join(' or ')}`);
  }
  // ssh2 puts ChaCha20 first on a CPU that it knows to lack AES instructions.
  const [fastest = ''] = ssh2Constants.DEFAULT_CIPHER;
  if (!config.given.has('ciphers')) offer.cipher = [...new Set([fastest, ...offer.cipher])];
  return offer as Algorithms & Lists;
}

/** Says which list had nothing in common. `greeting` is the first bytes that the server sent. */
export function explainMismatch({ config }: Attempt, offer: Lists, greeting: Buffer): LoginError | undefined {
  const lists = serverLists(greeting);
  for (const { name, noun, option, position, family } of KINDS) {
    const theirs = lists[position]?.filter((algorithm) => !/^(ext-info|kex-strict)-/.test(algorithm));
    if (!theirs || theirs.some((algorithm) => offer[name].includes(algorithm))) continue;
    const beyond = theirs.find((algorithm) => ONLY_IN_OPENSSH.test(algorithm));
    const cause = `no ${noun} in common; the server offers ${printable(theirs.join(', '))}`;
    const usable = theirs.find((algorithm) => SUPPORTED[name].includes(algorithm) && family.known.includes(algorithm));
    const restricted = usable !== undefined && family.defaults.includes(usable);
    if (beyond && !restricted) return new NeedsOpenSsh(config.name, `the ${noun} ${printable(beyond)}`);
    return new LoginError(`connect to ${quoted(config.name)}: ${cause}`, {
      hint: usable && `To allow one for this host, set the ssh option ${option}=+${usable}`,
    });
  }
  return undefined;
}

function serverLists(greeting: Buffer): string[][] {
  try {
    const version = /^SSH-[^\n]*\n/m.exec(greeting.toString('latin1'));
    const packet = greeting.subarray(version ? version.index + version[0].length : 0);
    if (packet[5] !== KEXINIT) return [];
    // After the packet's length and padding, its type, and a cookie.
    const reader = new FieldReader(packet, 5 + 1 + 16);
    return Array.from({ length: 6 }, () => reader.string().split(','));
  } catch {
    return [];
  }
}
