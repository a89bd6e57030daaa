import { Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { ignore } from '../../base/async.js';
import { KiB, MiB } from '../../base/bytes.js';
import { errorCode, TshError, toError } from '../../base/errors.js';
import type { Layer } from '../device.js';
import { defineFilter } from '../plugin.js';
import { TemporaryFile, temporaryFolder } from './support/files.js';
import { contentKey, PerExport } from './support/per-export.js';
import { readRange } from './support/requests.js';

interface Unpacked {
  file: TemporaryFile;
  size: number;
}

const READ_SIZE = MiB;
const READS_AT_ONCE = 16;
const ZEROS = Buffer.alloc(256 * KiB);

export default defineFilter({
  name: 'gzip',
  summary: 'Decompress a gzip file into a temporary file, and serve that',
  configure: (_, server) => ({ server, folder: temporaryFolder(server), files: new PerExport<Unpacked>() }),
  async connect(below, { server, folder, files }, client) {
    const next = await below.open({ readonly: true });
    const { file, size } = await files.get(contentKey(next, client), () => unpack(next, folder, server.signal));
    return {
      size,
      read: (buffer, offset) => file.read(buffer, offset),
      // All of it is on this machine already.
      cache: ignore,
      multiConn: true,
      description: next.description,
    };
  },
  stop: ({ files }) => files.closeEach(({ file }) => file.close()),
});

async function unpack(next: Layer, folder: string, signal: AbortSignal): Promise<Unpacked> {
  if (next.size < 2 || (await readRange(next, 0, 2)).toString('hex') !== '1f8b')
    throw new TshError('this is not a gzip file');
  const file = await TemporaryFile.create(folder);
  const input = Readable.from(contentOf(next), { objectMode: false });
  const output = createGunzip({ chunkSize: ZEROS.length });
  input.on('error', (error) => output.destroy(error)).pipe(output);
  let size = 0;
  try {
    for await (const piece of output as AsyncIterable<Buffer>) {
      signal.throwIfAborted();
      if (!piece.equals(ZEROS.subarray(0, piece.length))) await file.write(piece, size);
      size += piece.length;
    }
    // zlib stops without a word at anything but another member, which may be a member with a damaged start.
    const end = output.bytesWritten;
    for await (const rest of contentOf(next, end)) {
      if (rest.some((byte) => byte !== 0))
        throw new TshError(`the gzip file is damaged: what follows byte ${end} is neither gzip data nor padding`);
    }
    return { file, size };
  } catch (error) {
    await file.close();
    throw errorCode(error)?.startsWith('Z_')
      ? new TshError(`the gzip file is damaged: ${toError(error).message}`)
      : error;
  } finally {
    input.destroy();
  }
}

/** The rest of a disk in order, with enough reads under way to fill a long link. */
async function* contentOf(next: Layer, start = 0): AsyncGenerator<Buffer> {
  const reads: Promise<Buffer>[] = [];
  for (let at = start; at < next.size; at += READ_SIZE) {
    const read = readRange(next, at, Math.min(READ_SIZE, next.size - at));
    read.catch(ignore);
    if (reads.push(read) === READS_AT_ONCE) yield reads.shift() as Promise<Buffer>;
  }
  yield* reads;
}
