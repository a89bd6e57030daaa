import { createHash, type JsonWebKey } from 'node:crypto';
import { FieldReader } from '../../base/field-reader.js';
import { encodeFields } from '../channels/messages.js';
import { fromMpint, toMpint } from './mpint.js';

const CERTIFICATE = '-cert-v01@openssh.com';

/** Each type's name as ssh shows it, and how many fields follow the type in its public key. */
const KEY_TYPES = new Map([
  ['ssh-ed25519', { family: 'ED25519', fields: 1 }],
  ['ecdsa-sha2-nistp256', { family: 'ECDSA', fields: 2 }],
  ['ecdsa-sha2-nistp384', { family: 'ECDSA', fields: 2 }],
  ['ecdsa-sha2-nistp521', { family: 'ECDSA', fields: 2 }],
  ['sk-ssh-ed25519@openssh.com', { family: 'ED25519-SK', fields: 2 }],
  ['sk-ecdsa-sha2-nistp256@openssh.com', { family: 'ECDSA-SK', fields: 3 }],
  ['ssh-rsa', { family: 'RSA', fields: 2 }],
  ['ssh-dss', { family: 'DSA', fields: 4 }],
]);

/** A key or a certificate. */
export interface PublicKey {
  /** As it goes on the wire. */
  blob: Buffer;
  type: string;
  /** "ED25519", "RSA". */
  family: string;
  /** The key that a certificate is for; else the same as `blob`. */
  plain: Buffer;
  rsaBits?: number;
}

export function isCertificate(typeOrAlgorithm: string): boolean {
  return typeOrAlgorithm.endsWith(CERTIFICATE);
}

/** A certificate's type or algorithm as that of its key. */
export function uncertified(name: string): string {
  return name.replace(CERTIFICATE, name.startsWith('sk-') ? '@openssh.com' : '');
}

/** Undefined for a damaged key, or one of an unknown type. */
export function parsePublicKey(blob: Buffer): PublicKey | undefined {
  try {
    const reader = new FieldReader(blob);
    const type = reader.string();
    const shape = KEY_TYPES.get(uncertified(type));
    if (!shape) return undefined;
    // A certificate has a nonce before the key's fields, and more after them (PROTOCOL.certkeys).
    if (isCertificate(type)) reader.bytes();
    const fields = Array.from({ length: shape.fields }, () => reader.bytes());
    if (reader.rest().length > 0 !== isCertificate(type)) return undefined;
    const modulus = shape.family === 'RSA' && fields[1] ? fromMpint(fields[1]) : undefined;
    const rsaBits = modulus && modulus.length * 8 - (Math.clz32(modulus[0] ?? 0) - 24);
    return { blob, type, family: shape.family, plain: encodeFields([uncertified(type), ...fields]), rsaBits };
  } catch {
    return undefined;
  }
}

/** `type base64 [comment]`, as in a .pub file. */
export function parsePublicKeyLine(line: string): PublicKey | undefined {
  const [type, encoded = ''] = line.trim().split(/\s+/);
  const key = parsePublicKey(Buffer.from(encoded, 'base64'));
  return key && (key.type === type || signatureAlgorithms(key).includes(type ?? '')) ? key : undefined;
}

export function publicKeyFromJwk(jwk: JsonWebKey): PublicKey | undefined {
  const part = (name: 'e' | 'n' | 'x' | 'y'): Buffer => Buffer.from(jwk[name] ?? '', 'base64url');
  if (jwk.kty === 'RSA') return parsePublicKey(encodeFields(['ssh-rsa', toMpint(part('e')), toMpint(part('n'))]));
  if (jwk.crv === 'Ed25519') return parsePublicKey(encodeFields(['ssh-ed25519', part('x')]));
  const curve = jwk.crv?.replace('P-', 'nistp') ?? '';
  const point = Buffer.concat([Buffer.of(4), part('x'), part('y')]);
  return parsePublicKey(encodeFields([`ecdsa-sha2-${curve}`, curve, point]));
}

/** The algorithms that a key can sign with. Only RSA has more than one (RFC 8332). */
export function signatureAlgorithms({ type, family }: PublicKey): string[] {
  if (family !== 'RSA') return [type];
  return ['rsa-sha2-512', 'rsa-sha2-256', 'ssh-rsa'].map((name) => (isCertificate(type) ? name + CERTIFICATE : name));
}

export function fingerprint({ plain }: PublicKey, hash = 'SHA256'): string {
  const digest = createHash(hash).update(plain).digest();
  if (hash === 'MD5') return `MD5:${digest.toString('hex').replace(/..(?!$)/g, '$&:')}`;
  return `${hash}:${digest.toString('base64').replace(/=+$/, '')}`;
}
