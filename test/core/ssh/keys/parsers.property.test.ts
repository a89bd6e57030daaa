import { createHmac } from 'node:crypto';
import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeTextFile } from '../../../../src/core/base/text.js';
import { parseKeyFile } from '../../../../src/core/ssh/keys/key-file.js';
import { findKnownKeys, plainNames } from '../../../../src/core/ssh/keys/known-hosts.js';
import { parsePkcs11Uri, withoutPin } from '../../../../src/core/ssh/keys/pkcs11-uri.js';
import { parsePublicKey, parsePublicKeyLine } from '../../../../src/core/ssh/keys/public-key.js';
import { damagedCopies, seeded } from '../../../support/property.js';
import { makeKey, publicLine } from '../login/support/login.js';

const keys = await Promise.all([makeKey(), makeKey('rsa'), makeKey('ecdsa', { flags: ['-m', 'PEM'] })]);
const anyKey = fc.constantFrom(...keys);

test('a public key that is cut short, or has more after it, is no key', () => {
  fc.assert(
    fc.property(anyKey, fc.nat(), fc.uint8Array({ minLength: 1 }), (key, cut, more) => {
      const { blob } = parsePublicKeyLine(publicLine(key));
      expect(parsePublicKey(blob.subarray(0, cut % blob.length))).toBeUndefined();
      expect(parsePublicKey(Buffer.concat([blob, more]))).toBeUndefined();
    }),
    seeded(),
  );
});

test('whatever surrounds a line of known_hosts, it is found under its number', () => {
  const noise = fc.array(
    fc.string({ unit: fc.constantFrom('|', '1', '@revoked', ' ', '*', 'ssh-rsa', 'AAAA', '#', '=', '!') }),
  );
  fc.assert(
    fc.property(noise, anyKey, noise, (before, key, after) => {
      const text = [...before, `web ${publicLine(key)}`, ...after].join('\n');
      expect(findKnownKeys(text, 'web', 'file').map(({ line }) => line)).toEqual([before.length + 1]);
    }),
    seeded(),
  );
});

test('a damaged known_hosts gives a host no key that was meant for others, and loses only the damaged lines', () => {
  const [ours, theirs] = [keys[0], keys[2]].map(publicLine);
  const salt = Buffer.alloc(20, 7);
  const hashed = (name) => `|1|${salt.toString('base64')}|${createHmac('sha1', salt).update(name).digest('base64')}`;
  const lines = [
    ...[hashed('web.test'), 'db,W?B.*', '@revoked web.test', '@cert-authority *.test'].map(
      (names) => `${names} ${ours}`,
    ),
    ...[hashed('db'), '[db.example]:2200'].map((names) => `${names} ${theirs}`),
  ];
  const found = (text) => findKnownKeys(text, 'web.test', 'file');
  expect(found(lines.join('\n')).map(({ line }) => line)).toEqual([1, 2, 3, 4]);
  const holds = (bytes) => {
    const text = `${decodeTextFile(Buffer.concat([Buffer.from('# hosts\n'), bytes]))}\nweb.test ${ours}`;
    const known = found(text);
    expect(known.at(-1).line).toBe(text.split('\n').length);
    expect(plainNames(text).at(-1)).toBe('web.test');
    // One flipped byte may make a name a star.
    if (!plainNames(text).includes('*')) expect(known.filter(({ key }) => key.family !== 'ED25519')).toEqual([]);
  };
  fc.assert(fc.property(damagedCopies(Buffer.from(lines.join('\n'))), holds), seeded(500));
});

test('a key file with a stretch missing is refused in words, or still opens without a crash', () => {
  fc.assert(
    fc.property(anyKey, fc.nat(), fc.integer({ min: 1, max: 80 }), (key, at, length) => {
      const text = readFileSync(key, 'utf8');
      const start = at % text.length;
      try {
        parseKeyFile(text.slice(0, start) + text.slice(start + length)).open();
      } catch (error) {
        expect(error.message).toMatch(/^(it holds no private key|the key in it is damaged)$/);
      }
    }),
    seeded(),
  );
});

test('a PKCS#11 URI gives back the bytes that were put in, and shows no PIN', () => {
  const encoded = (bytes) => Buffer.from(bytes).toString('hex').replace(/../g, '%$&');
  fc.assert(
    fc.property(fc.uint8Array(), fc.string({ unit: 'grapheme' }), fc.stringMatching(/^\d{12}$/), (id, object, pin) => {
      const uri = `pkcs11:id=${encoded(id)};object=${encodeURIComponent(object)}?pin-value=${pin}`;
      expect(parsePkcs11Uri(uri)).toEqual({
        id: Buffer.from(id),
        object: Buffer.from(object),
        'pin-value': Buffer.from(pin),
      });
      expect(withoutPin(uri)).not.toContain(pin);
    }),
    seeded(),
  );
});
