import { createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto';
import ssh2KeyParser from 'ssh2/lib/protocol/keyParser.js';
import { toBytes } from '../../base/bytes.js';
import { FieldReader } from '../../base/field-reader.js';
import { type PublicKey, parsePublicKey, publicKeyFromJwk } from './public-key.js';

/** A private key as it is stored: in OpenSSH's own form, in PEM or in PKCS#8. */
export interface KeyFile {
  encrypted: boolean;
  /** Unknown for an encrypted PEM or PKCS#8 file. */
  publicKey?: PublicKey;
  /** What this is, if only the system's ssh can use it. */
  foreign?: string;
  /** Undefined when the passphrase is wrong. */
  open(passphrase?: string): KeyObject | undefined;
}

const OPENSSH_MAGIC = 'openssh-key-v1\0';

/** Throws an Error whose message says what the text is instead. */
export function parseKeyFile(text: string): KeyFile {
  const armoured = /-----BEGIN ([A-Z ]*)PRIVATE KEY-----[\s\S]*?-----END \1PRIVATE KEY-----/.exec(text);
  if (!armoured) {
    if (!text.startsWith('PuTTY-User-Key-File')) throw new Error('it holds no private key');
    throw new Error("it is in PuTTY's form, which puttygen -O private-openssh converts");
  }
  // Mail and editors indent a key, or leave spaces at the ends of its lines.
  const lines = armoured[0].split('\n').map((line) => line.trim());
  try {
    return armoured[1] === 'OPENSSH ' ? parseOpenSshKey(lines) : parsePemKey(lines);
  } catch (cause) {
    throw new Error('the key in it is damaged', { cause });
  }
}

/** PROTOCOL.key: the public key stands in the clear before the private one. */
function parseOpenSshKey(lines: string[]): KeyFile {
  const bytes = Buffer.from(lines.slice(1, -1).join(''), 'base64');
  const magic = bytes.toString('latin1', 0, OPENSSH_MAGIC.length);
  const reader = new FieldReader(bytes, OPENSSH_MAGIC.length);
  const [cipher] = [reader.string(), reader.bytes(), reader.bytes(), reader.uint32()];
  const publicKey = parsePublicKey(reader.bytes());
  reader.bytes();
  if (magic !== OPENSSH_MAGIC || !publicKey) throw new Error('not a key');
  const open = (passphrase?: string): KeyObject | undefined => {
    const secret = passphrase === undefined ? undefined : toBytes(passphrase);
    const parsed = ssh2KeyParser.parseKey(lines.filter(Boolean).join('\n'), secret);
    return parsed instanceof Error ? undefined : createPrivateKey(parsed.getPrivatePEM());
  };
  return { encrypted: cipher !== 'none', publicKey, open, foreign: foreignKind(publicKey, cipher) };
}

function foreignKind({ family }: PublicKey, cipher: string): string | undefined {
  if (family.endsWith('-SK')) return 'a hardware key outside the agent';
  if (family === 'DSA') return 'a DSA key';
  return cipher.startsWith('chacha20') ? `a key encrypted with ${cipher}` : undefined;
}

function parsePemKey(lines: string[]): KeyFile {
  // A blank line belongs only after the headers of an encrypted key (RFC 1421, section 4.4).
  const key = `${lines.filter(Boolean).join('\n')}\n`.replace(/^DEK-Info:.*\n/m, '$&\n');
  if (!/^(-----BEGIN |Proc-Type: 4,)ENCRYPTED/m.test(key)) {
    const opened = createPrivateKey(key);
    return { encrypted: false, publicKey: publicKeyOf(opened), open: () => opened };
  }
  const open = (passphrase = ''): KeyObject | undefined => {
    try {
      return createPrivateKey({ key, passphrase: toBytes(passphrase) });
    } catch {
      return undefined;
    }
  };
  return { encrypted: true, open };
}

/** Undefined for a kind of key that tsh does not sign with. */
export function publicKeyOf(privateKey: KeyObject): PublicKey | undefined {
  try {
    return publicKeyFromJwk(createPublicKey(privateKey).export({ format: 'jwk' }));
  } catch {
    return undefined;
  }
}
