import fc from 'fast-check';
import { expect, test } from 'vitest';
import { swapCookie } from '../../../src/core/ssh/x11.js';
import { seeded } from '../../support/property.js';

const real = { protocol: 'MIT-MAGIC-COOKIE-1', cookie: Buffer.alloc(16, 'R') };
const decoy = Buffer.alloc(16, 'D');
const HEADERS = ['4200000b0000001200100000', '6c000b000000120010000000'];
const setup = (header, cookie) =>
  Buffer.concat([Buffer.from(header, 'hex'), Buffer.from(`${real.protocol}\0\0`), cookie]);

test('the decoy is swapped in either byte order, once all of it has come', () => {
  fc.assert(
    fc.property(fc.constantFrom(...HEADERS), fc.nat(47), (header, length) => {
      const message = setup(header, decoy);
      expect(swapCookie(message.subarray(0, length), real, decoy)).toBe('incomplete');
      expect([swapCookie(message, real, decoy), message]).toEqual(['swapped', setup(header, real.cookie)]);
    }),
    seeded(),
  );
});

test('a change to the order, a length, the protocol or the cookie never yields the real cookie', () => {
  const checked = fc.nat(47).filter((at) => ![1, 2, 3, 4, 5, 10, 11, 30, 31].includes(at));
  fc.assert(
    fc.property(fc.constantFrom(...HEADERS), checked, fc.integer({ min: 1, max: 255 }), (header, at, bits) => {
      const message = setup(header, decoy);
      message[at] ^= bits;
      expect([swapCookie(message, real, decoy), message.includes(real.cookie)]).toEqual(['wrong', false]);
    }),
    seeded(),
  );
});
