import { ignore } from '../base/async.js';
import { MiB } from '../base/bytes.js';
import { errorCode } from '../base/errors.js';
import { ifRefused, type Place, sameVersion } from '../files/file-system.js';
import { ReopeningFile } from '../files/reopening-file.js';
import { GaveUpError, isPassingLoss, retrying } from '../files/retry.js';
import type { Attributes } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { probablySameContent, sameContent } from './compare.js';
import { Draft, RenameRefusedError } from './draft.js';
import type { DraftPlan } from './draft-opening.js';
import type { Journal } from './journal.js';
import { pump } from './pump.js';
import type { Run } from './run.js';
import { isSpecial, type Target } from './target.js';
import type { FileProgress } from './transfer.js';

/** From this size a file is worth a handle on every connection. */
const SPREAD_SIZE = 2 * MiB;
const SERVER_COPY_BLOCK = 64 * MiB;
const MOST_TRIES = 3;
const MOST_DROPS = 10;

export interface SourceFile extends Place {
  attributes: Attributes;
}

/** What was written is not the source's content. Copying again may mend that. */
class WrongContentError extends FileError {}

/** The modes and times that a file with these attributes is to get, and how it is to be written. */
export function planDraft(run: Run, key: string, source: Attributes, target: Target): DraftPlan {
  const { preserve, sync, inPlace = false } = run.options;
  const { size = 0, mtime, atime } = source;
  const mode = (source.mode ?? 0o666) & 0o777;
  return {
    key,
    target,
    version: { size, mtime: mtime ?? 0 },
    // As in scp, a download stays writable by its owner unless -p says otherwise.
    mode: target.files.id === 'local' ? mode | 0o200 : mode,
    exactMode: preserve && source.mode !== undefined ? mode : undefined,
    times: (preserve || sync) && mtime !== undefined ? { atime, mtime } : undefined,
    inPlace: inPlace || target.needsInPlace,
    inOrder: false,
    spread: size >= SPREAD_SIZE,
    resumable: true,
  };
}

/** Copies one file so that it is whole or absent, starting again where a different way or a new look may help. */
export class FileCopy {
  private readonly fallbacks: Partial<DraftPlan> = {};
  private attributes: Attributes;
  private tries = 0;
  private drops = 0;

  constructor(
    private readonly run: Run,
    private readonly journal: Journal,
    private readonly key: string,
    private readonly source: SourceFile,
    private readonly target: Target,
    private readonly shown: FileProgress,
  ) {
    this.attributes = source.attributes;
  }

  async perform(): Promise<'copied' | 'resumed'> {
    if (this.run.options.append && this.target.existing?.size) await this.checkPrefix(this.target.existing.size);
    for (;;) {
      const reader = await openSource(this.source, this.attributes);
      let draft: Draft | undefined;
      try {
        const plan = { ...planDraft(this.run, this.key, this.attributes, this.target), ...this.fallbacks };
        draft = await Draft.begin(this.run, this.journal, plan);
        const resumed = draft.confirmed.total > 0;
        await this.fill(reader, draft);
        await draft.publish();
        return resumed ? 'resumed' : 'copied';
      } catch (thrown) {
        if (!draft) throw thrown;
        const error =
          thrown instanceof WrongContentError || thrown instanceof RenameRefusedError
            ? thrown
            : await draft.explain(thrown);
        const again = !this.run.signal.aborted && this.chooseAnotherWay(error, draft);
        if (again || (error instanceof WrongContentError && !draft.inPlace)) await draft.discard();
        else await draft.abandon(error, error instanceof GaveUpError);
        if (!again) throw error;
      } finally {
        reader.close().catch(ignore);
      }
      this.attributes = await this.source.files.stat(this.source.path);
      this.run.progress.resize(this.shown, this.attributes.size ?? 0);
    }
  }

  private async fill(reader: ReopeningFile, draft: Draft): Promise<void> {
    const { run, source, attributes } = this;
    const expected = attributes.size ?? 0;
    const seams = draft.confirmed.list().flat();
    const skipZeros = run.options.sparse === true && draft.takesHoles;
    const onBlock = (start: number, end: number, sent: number): void => {
      draft.confirm(start, end);
      run.progress.advance(this.shown, end - start, sent);
    };
    run.progress.setDone(this.shown, draft.confirmed.total);
    if (!skipZeros && !run.options.bytesPerSecond) await this.copyOnServer(draft, onBlock);
    const size =
      (await pump(run.flow, {
        reader,
        reuseBlocks: true,
        writer: draft.file,
        ranges: draft.confirmed.missing(expected),
        readOnFrom: expected,
        order: draft.order,
        skipZeros,
        blockSize: () => Math.min(source.files.requestSize, this.target.files.requestSize),
        onBlock,
      })) ?? expected;

    // A source that has been deleted or moved meanwhile was read whole all the same.
    const [after] = await Promise.all([
      source.files.stat(source.path).catch(ifRefused),
      reader.close(),
      draft.finish(size, skipZeros),
    ]);
    // The kernel's own files have no size, and a new time at every look.
    const changed = after !== undefined && !sameVersion(attributes, after) && (expected > 0 || after.size !== 0);
    const wrong = (reason: string): Error => new WrongContentError('copy', source.files.label(source.path), reason);
    const changedMeanwhile = 'it changed while it was being copied';
    if (isSpecial(this.target)) {
      if (changed && (after.size ?? 0) <= expected) throw wrong(changedMeanwhile);
    } else if (changed || run.options.verify) {
      // A file that has only grown, like a log, still begins with what was copied.
      if ((after?.size ?? size) < size && changed) throw wrong(changedMeanwhile);
      if (!(await sameContent(run, source, draft.place, size)))
        throw wrong(changed ? changedMeanwhile : "the copy's checksum differs");
    } else if (draft.resumed || reader.reopened) {
      const same = await probablySameContent(run, source, draft.place, size, seams).catch(ifRefused);
      if (!same) throw wrong('what was resumed differs from it');
    }
  }

  /** When both files are on one server that can copy by itself. If it declines, the bytes go the long way. */
  private async copyOnServer(draft: Draft, onBlock: (start: number, end: number, sent: number) => void): Promise<void> {
    const { files, path } = this.source;
    // In place, the two may be one file, which the server refuses.
    if (files !== this.target.files || !files.abilities.copyWithin || draft.inPlace) return;
    for (const [first, last] of draft.confirmed.missing(this.attributes.size ?? 0)) {
      for (let at = first; at < last; at += SERVER_COPY_BLOCK) {
        const end = Math.min(at + SERVER_COPY_BLOCK, last);
        await this.run.flow.unpaused();
        if (
          await files.copyWithin?.(path, draft.place.path, at, end - at).then(
            () => false,
            (error) => ifRefused(error) ?? true,
          )
        )
          return;
        onBlock(at, end, end - at);
      }
    }
  }

  /** Returns whether to start again. */
  private chooseAnotherWay(error: unknown, draft: Draft): boolean {
    if (isSpecial(this.target)) return false;
    if (error instanceof WrongContentError) {
      this.fallbacks.prefix = undefined;
      return ++this.tries < MOST_TRIES;
    }
    if (isPassingLoss(error)) return ++this.drops < MOST_DROPS;
    if (error instanceof RenameRefusedError) {
      // If the part file has vanished, it is not renaming that is at fault.
      this.fallbacks.inPlace = !['ENOENT', 'ENOSPC', 'EDQUOT'].includes(error.code ?? '');
      return ++this.tries < MOST_TRIES;
    }
    // Perhaps a gateway that passes for a real server: it takes writes only in order, or cannot cut a file to size.
    const refusedWrite = error instanceof FileError && error.path === this.target.files.label(this.target.path);
    const unexplained =
      ['EIO', 'ENOTSUP', 'EINVAL', 'EACCES'].includes(errorCode(error) ?? '') && this.target.files.id !== 'local';
    if (!refusedWrite || !unexplained || draft.order !== 'any' || error.operation === 'sync') return false;
    Object.assign(this.fallbacks, { inOrder: true, spread: false });
    return true;
  }

  private async checkPrefix(length: number): Promise<void> {
    const { source, target } = this;
    const refuse = (reason: string): Error => new FileError('resume', target.files.label(target.path), reason);
    if (length > (this.attributes.size ?? 0)) throw refuse('it is larger than the source');
    if (!(await probablySameContent(this.run, source, target, length, [])))
      throw refuse('it is not the start of the source');
    Object.assign(this.fallbacks, { inPlace: true, prefix: length });
  }
}

export async function openSource({ files, path }: Place, attributes: Attributes): Promise<ReopeningFile> {
  const open = (): ReturnType<typeof files.open> =>
    files.open(path, { access: 'read', spread: (attributes.size ?? 0) >= SPREAD_SIZE });
  return new ReopeningFile(await retrying(open), open);
}
