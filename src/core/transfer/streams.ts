import { createHash } from 'node:crypto';
import type { Readable, Writable } from 'node:stream';
import { abortable, ignore } from '../base/async.js';
import { ByteQueue } from '../base/byte-queue.js';
import { totalLength } from '../base/bytes.js';
import { describeCause, errorCode, TshError } from '../base/errors.js';
import { ifRefused, sameVersion } from '../files/file-system.js';
import { GaveUpError } from '../files/retry.js';
import type { Attributes } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { hashing, matchesHash } from './compare.js';
import { Draft } from './draft.js';
import { openSource, planDraft, type SourceFile } from './file-copy.js';
import type { Journal } from './journal.js';
import { pump, type Reader, type Writer } from './pump.js';
import type { Run } from './run.js';
import type { Target } from './target.js';
import type { FileProgress } from './transfer.js';

/** Bytes that can be read only once, in order. */
export interface StreamSource {
  label: string;
  attributes: Attributes;
  /** Asked for once the target is open. */
  open(): Promise<Reader>;
  /** Rejects if the sender disowns what it has sent. */
  confirm?(): Promise<void>;
}

export function readerOf(stream: Readable, label: string): Reader {
  const pieces: AsyncIterator<Buffer> = stream[Symbol.asyncIterator]();
  const queue = new ByteQueue();
  return {
    async read(_offset, length) {
      while (queue.length < length) {
        const next = await pieces.next().catch((cause: unknown) => Promise.reject(streamError('read', label, cause)));
        if (next.done) break;
        queue.push(next.value);
      }
      return queue.takePieces(Math.min(length, queue.length));
    },
  };
}

export function writerOf(stream: Writable, label: string): Writer {
  return {
    write: (_offset, pieces) =>
      new Promise((resolve, reject) => {
        // A copy, because a stream may keep what it is given, and blocks are used again.
        stream.write(Buffer.concat(pieces), (error) =>
          error ? reject(streamError('write', label, error)) : resolve(),
        );
      }),
  };
}

/** Writes a stream to a file, with a part file like any other. There is no second try. */
export async function copyFromStream(
  run: Run,
  journal: Journal,
  source: StreamSource,
  target: Target,
  shown: FileProgress,
): Promise<void> {
  const key = journal.fileKey(source.label, target.path);
  const draft = await Draft.begin(run, journal, {
    ...planDraft(run, key, source.attributes, target),
    resumable: false,
    spread: true,
  });
  try {
    const hash = createHash('sha256');
    const reader = await source.open();
    const skipZeros = run.options.sparse === true && draft.takesHoles;
    const watched: Reader = {
      async read(offset, length) {
        // A stream may stay silent for ever, and the part file has to go when the copy is stopped.
        const pieces = await abortable(reader.read(offset, length), run.signal);
        if (run.options.verify) for (const piece of pieces) hash.update(piece);
        return pieces;
      },
    };
    const size =
      (await pump(run.flow, {
        reader: watched,
        writer: draft.file,
        ranges: [],
        readOnFrom: 0,
        order: draft.order,
        skipZeros,
        blockSize: () => target.files.requestSize,
        onBlock(start, end, sent) {
          draft.confirm(start, end);
          run.progress.advance(shown, end - start, sent);
        },
      })) ?? 0;
    await source.confirm?.();
    await draft.finish(size, skipZeros);
    if (run.options.verify && !(await matchesHash(run, draft.place, size, hash))) {
      throw new FileError('verify', target.files.label(target.path), "the copy's checksum differs");
    }
    await draft.publish();
  } catch (error) {
    throw await draft.abandon(await draft.explain(error), error instanceof GaveUpError);
  }
}

/**
 * Writes a file's bytes in order, and returns how many. With `exactly`, it reads no further than that. Bytes cannot
 * be taken back, so a source that changes meanwhile, other than by growing, is an error.
 */
export async function copyToStream(
  run: Run,
  source: SourceFile,
  open: () => Promise<Writer>,
  shown: FileProgress,
  exactly?: number,
): Promise<number> {
  const { files, path, attributes } = source;
  const expected = exactly ?? attributes.size ?? 0;
  const reader = await openSource(source, attributes);
  try {
    const hash = createHash('sha256');
    const writer = await open();
    const head = { hash: createHash('sha256'), length: 0 };
    const watched: Reader = {
      async read(offset, length) {
        const pieces = await reader.read(offset, length);
        if (offset === 0) {
          for (const piece of pieces) head.hash.update(piece);
          head.length = totalLength(pieces);
        }
        return pieces;
      },
    };
    const size =
      (await pump(run.flow, {
        reader: watched,
        reuseBlocks: true,
        writer: run.options.verify ? hashing(hash, writer) : writer,
        ranges: [[0, expected]],
        readOnFrom: exactly === undefined ? expected : undefined,
        order: 'in-order',
        blockSize: () => files.requestSize,
        onBlock: (start, end, sent) => run.progress.advance(shown, end - start, sent),
      })) ?? expected;
    const after = (await files.stat(path).catch(ifRefused)) ?? attributes;
    // A file that has been written anew may be longer too, but is unlikely to begin as it did.
    const grown =
      (after.size ?? 0) > expected && !reader.reopened && (await matchesHash(run, source, head.length, head.hash));
    const changed = !sameVersion(attributes, after) && !grown && expected > 0;
    if (changed || (run.options.verify && !(await matchesHash(run, source, size, hash)))) {
      throw new FileError('copy', files.label(path), 'it changed while it was being copied');
    }
    return size;
  } finally {
    await reader.close().catch(ignore);
  }
}

function streamError(operation: string, label: string, cause: unknown): Error {
  return cause instanceof TshError
    ? cause
    : new FileError(operation, label, describeCause(cause), errorCode(cause), { cause });
}
