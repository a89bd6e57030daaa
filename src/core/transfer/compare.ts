import { createHash, type Hash, randomInt } from 'node:crypto';
import { ignore } from '../base/async.js';
import { KiB, MiB } from '../base/bytes.js';
import type { OpenFile, Place } from '../files/file-system.js';
import { retrying } from '../files/retry.js';
import { Flow } from './flow.js';
import { pump, type Writer } from './pump.js';
import type { Range } from './ranges.js';
import type { Run } from './run.js';

/** Below this, reading a file back is quicker than starting a program on the server. */
const WORTH_A_COMMAND = 1 * MiB;
const SAMPLE_SIZE = 32 * KiB;
const RANDOM_SAMPLES = 48;
const MOST_EDGE_SAMPLES = 64;

/** Whether the first `length` bytes of two files are the same, by SHA-256. Reads back what cannot be hashed afar. */
export function sameContent(run: Run, a: Place, b: Place, length: number): Promise<boolean> {
  return verifying(run, async () => {
    const [first, second] = await Promise.all([a, b].map((place) => checksum(run, place, length)));
    return first === second;
  });
}

/** Whether a file's first `length` bytes are those that went into `hash`. */
export function matchesHash(run: Run, place: Place, length: number, hash: Hash): Promise<boolean> {
  return verifying(run, async () => (await checksum(run, place, length)) === hash.digest('hex'));
}

/** As sameContent where the servers can hash. Elsewhere it compares samples: at random, and on both sides of `seams`. */
export function probablySameContent(run: Run, a: Place, b: Place, length: number, seams: number[]): Promise<boolean> {
  if (length <= SAMPLE_SIZE * RANDOM_SAMPLES) return sameContent(run, a, b, length);
  return verifying(run, async () => {
    const hopeless = new AbortController();
    const cheaply = async (place: Place): Promise<string | undefined> => {
      if (!place.files.checksum) return readAndHash(run, place, [[0, length]], hopeless.signal).catch(ignore);
      const sum = await place.files.checksum(place.path, length);
      if (sum === undefined) hopeless.abort();
      return sum;
    };
    const [first, second] = await Promise.all([a, b].map(cheaply));
    if (first && second) return first === second;
    const random = Array.from({ length: RANDOM_SAMPLES }, () => randomInt(Math.min(length, 2 ** 47)));
    const samples = [0, length, ...seams.slice(0, MOST_EDGE_SAMPLES), ...random].map(
      (middle): Range => [Math.max(0, middle - SAMPLE_SIZE / 2), Math.min(length, middle + SAMPLE_SIZE / 2)],
    );
    const [left, right] = await Promise.all([a, b].map((place) => readAndHash(run, place, samples)));
    return left === right;
  });
}

/** A writer that also feeds a hash. Its writes must be made in order. */
export function hashing(hash: Hash, next?: Writer): Writer {
  return {
    async write(offset, pieces) {
      for (const piece of pieces) hash.update(piece);
      await next?.write(offset, pieces);
    },
  };
}

async function checksum(run: Run, place: Place, length: number): Promise<string> {
  const afar = length >= WORTH_A_COMMAND ? await place.files.checksum?.(place.path, length) : undefined;
  return afar ?? readAndHash(run, place, [[0, length]]);
}

function readAndHash(run: Run, { files, path }: Place, ranges: Range[], cancel?: AbortSignal): Promise<string> {
  return retrying(async () => {
    const spread = ranges.length === 1 && (ranges[0]?.[1] ?? 0) > 8 * MiB;
    const file: OpenFile = await files.open(path, { access: 'read', spread });
    const hash = createHash('sha256');
    // Reading a local file is no traffic, so the rate limit does not apply to it.
    const flow = files.checksum ? run.flow : new Flow(() => files.capacity, undefined, run.signal);
    const blockSize = (): number => {
      cancel?.throwIfAborted();
      return files.requestSize;
    };
    try {
      const writer = hashing(hash);
      await pump(flow, {
        reader: file,
        reuseBlocks: true,
        writer,
        ranges,
        order: 'in-order',
        blockSize,
        onBlock: ignore,
      });
      return hash.digest('hex');
    } finally {
      file.close().catch(ignore);
    }
  });
}

async function verifying(run: Run, compare: () => Promise<boolean>): Promise<boolean> {
  run.progress.verifying++;
  try {
    return await compare();
  } finally {
    run.progress.verifying--;
  }
}
