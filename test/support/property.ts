// Importing this also guards the test file against what fast-check cannot see: a huge allocation and an endless loop.
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import { afterEach, expect } from 'vitest';

const SEED = Number(process.env.FUZZ_SEED ?? 20_261);
/** Just above the largest limit of any protocol, NBD's. */
const LARGEST_ALLOCATION = 65 * 2 ** 20;
const PATIENCE_MS = 60_000;

/** fast-check's settings: a fixed seed, unless FUZZ_SEED gives another and FUZZ_FACTOR more runs. */
export function seeded(numRuns = 200) {
  return { seed: SEED, numRuns: numRuns * Number(process.env.FUZZ_FACTOR ?? 1), timeout: PATIENCE_MS };
}

// A parser may catch what is thrown at it, so the size is also remembered.
let refusedSize = 0;
for (const name of ['alloc', 'allocUnsafe', 'allocUnsafeSlow']) {
  const allocate = Buffer[name];
  Buffer[name] = (size, ...rest) => {
    if (size <= LARGEST_ALLOCATION) return allocate(size, ...rest);
    refusedSize = size;
    throw new RangeError(`an allocation of ${size} bytes`);
  };
}
afterEach(() => {
  const size = refusedSize;
  refusedSize = 0;
  expect(size, `the size of an allocation, with seed ${SEED}`).toBe(0);
});

// No timer fires in a thread that loops, so another thread watches for a run that never ends.
const beats = new Int32Array(new SharedArrayBuffer(4));
const beat = () => void Atomics.add(beats, 0, 1);
fc.configureGlobal({ beforeEach: beat });
setInterval(beat, 1000).unref();
const WATCH = `const { beats, ms, message } = require('node:worker_threads').workerData;
let last;
setInterval(() => {
  if (last === (last = Atomics.load(beats, 0))) {
    require('node:fs').writeSync(2, message);
    process.kill(process.pid, 'SIGKILL');
  }
}, ms);`;
const message = `${expect.getState().testPath} is in an endless loop, with seed ${SEED}\n`;
new Worker(WATCH, { eval: true, execArgv: [], workerData: { beats, ms: PATIENCE_MS, message } }).unref();

/** Lengths and counts at which parsers go wrong. */
const EDGES = [0, 1, 0xffff, 0x0500_0000, 0x7fff_ffff, 0x8000_0000, 0xffff_ffff];

/**
 * Functions that give a copy of their bytes with a few changes at `places`: a byte flipped, or four made an extreme
 * number in either byte order. Some also cut it short.
 */
export function damage(places = fc.noBias(fc.nat())) {
  const change = fc.oneof(
    fc.record({ at: places, mask: fc.integer({ min: 1, max: 255 }) }),
    fc.record({ at: places, number: fc.constantFrom(...EDGES), order: fc.constantFrom('BE', 'LE') }),
  );
  const cut = fc.oneof({ weight: 4, arbitrary: fc.constant(undefined) }, fc.noBias(fc.nat()));
  return fc.tuple(fc.array(change, { minLength: 1, maxLength: 3 }), cut).map(([changes, end]) => {
    const spoil = (bytes) => {
      const copy = Buffer.from(bytes);
      for (const { at, mask, number, order } of changes) {
        if (mask) copy[at % copy.length] ^= mask;
        else if (at % copy.length <= copy.length - 4) copy[`writeUInt32${order}`](number, at % copy.length);
      }
      return copy.subarray(0, end && end % copy.length);
    };
    return Object.assign(spoil, { [fc.toStringMethod]: () => JSON.stringify({ changes, end }) });
  });
}

/** Damaged copies of `bytes`. */
export const damagedCopies = (bytes, places = undefined) => damage(places).map((spoil) => spoil(bytes));
