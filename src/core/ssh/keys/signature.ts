import { encodeFields } from '../channels/messages.js';
import { toMpint } from './mpint.js';

const HASHES: Record<string, string> = {
  'ssh-rsa': 'sha1',
  'rsa-sha2-256': 'sha256',
  'rsa-sha2-512': 'sha512',
  'ecdsa-sha2-nistp256': 'sha256',
  'ecdsa-sha2-nistp384': 'sha384',
  'ecdsa-sha2-nistp521': 'sha512',
};

/** Undefined for Ed25519, which hashes by itself. */
export function hashOf(algorithm: string): string | undefined {
  return HASHES[algorithm];
}

/** A signature as SSH carries it. ECDSA's comes in as r and s of one length (RFC 5656, section 3.1.2). */
export function encodeSignature(algorithm: string, raw: Buffer): Buffer {
  if (!algorithm.startsWith('ecdsa-')) return encodeFields([algorithm, raw]);
  const half = raw.length / 2;
  return encodeFields([algorithm, encodeFields([toMpint(raw.subarray(0, half)), toMpint(raw.subarray(half))])]);
}
