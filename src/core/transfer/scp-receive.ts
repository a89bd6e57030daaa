import { posix } from 'node:path';
import { ConnectionLostError, toError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { ifRefused, type Place } from '../files/file-system.js';
import { joinPath } from '../files/paths.js';
import { expandBraces, hasWildcard, nameMatcher } from '../files/wildcards.js';
import type { ScpEntry } from '../scp/entry.js';
import type { ScpReceiver } from '../scp/receiver.js';
import type { ScpSender } from '../scp/sender.js';
import { ScpError } from '../scp/wire.js';
import { kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { compileExclusions } from './exclusions.js';
import { Folders } from './folders.js';
import type { Journal } from './journal.js';
import { pump, type Reader } from './pump.js';
import type { Run } from './run.js';
import { copyFromStream } from './streams.js';
import { inspectTarget } from './target.js';
import type { FileProgress } from './transfer.js';

/** Where received entries go. `names` leads from the operand down to the entry. */
export interface ScpSink {
  enterFolder(entry: ScpEntry, names: string[]): Promise<void>;
  leaveFolder?(): Promise<void>;
  /** Calls `accept` when it is ready for the data. Returns the label of where the file went. */
  takeFile(
    entry: ScpEntry,
    names: string[],
    data: { accept(): Promise<Reader>; confirm(): Promise<void> },
    shown: FileProgress,
  ): Promise<string>;
}

/** Tests the names that a server sends against the path that it was asked for. */
export function askedFor(pattern: string): (name: string) => boolean {
  const unused = expandBraces(pattern).map((alternative) => {
    const last = posix.basename(alternative);
    // Only the server knows what "~" or "dir/.." is called.
    const unknown = ['', '.', '..'].includes(last) || /^~[^/]*\/*$/.test(alternative);
    const matches = unknown ? (): boolean => true : nameMatcher(last);
    const hidden = (name: string): boolean => name.startsWith('.') && !unknown && !/^\\?\./.test(last);
    return {
      matches: (name: string) => name === last || (matches(name) && !hidden(name)),
      once: !hasWildcard(alternative),
    };
  });
  return (name) => {
    const index = unused.findIndex(({ matches }) => matches(name));
    if (unused[index]?.once) unused.splice(index, 1);
    return index >= 0;
  };
}

/** Takes all that the other side sends. `expected` checks the names of the operands themselves. */
export async function receiveByScp(
  run: Run,
  receiver: ScpReceiver,
  sourceLabel: string,
  sink: ScpSink,
  expected?: (name: string) => boolean,
): Promise<void> {
  const excluded = compileExclusions(run.options.exclude);
  const folders: string[] = [];

  run.progress.counting++;
  for (let step = await receiver.next(); step; step = await receiver.next()) {
    run.signal.throwIfAborted();
    if (step.kind === 'warning') {
      run.fail(sourceLabel, step.error);
      continue;
    }
    if (step.kind === 'leave') {
      folders.pop();
      await sink.leaveFolder?.();
      continue;
    }
    const entry = step;
    const names = [...folders, entry.name];
    if (folders.length === 0 && expected && !expected(entry.name))
      await receiver.abort(`it sent ${quoted(entry.name)}, which was not asked for`);
    if (entry.kind === 'folder' && !run.options.recursive)
      await receiver.abort('it sent a folder, and the copy is not recursive');
    const label = joinPath(sourceLabel, names.slice(1).join('/')).replace(/\/$/, '');
    let accepted = false;
    const accept = async (): Promise<Reader> => {
      accepted = true;
      await receiver.accept(entry);
      return { read: (_offset, length) => receiver.read(length) };
    };
    try {
      if (excluded(folders[0] ?? entry.name, names.slice(1).join('/'), entry.kind === 'folder')) {
        await receiver.deny('excluded');
      } else if (entry.kind === 'folder') {
        await sink.enterFolder(entry, names);
        await accept();
        folders.push(entry.name);
      } else {
        run.progress.found(entry.size);
        const shown = run.progress.begin(names.slice(1).join('/') || entry.name, entry.size);
        const taking = sink.takeFile(entry, names, { accept, confirm: () => receiver.confirm() }, shown);
        run.copied(label, await taking.finally(() => run.progress.end(shown)), entry.size);
        await receiver.endFile();
      }
    } catch (error) {
      if (error instanceof ScpError || error instanceof ConnectionLostError || run.signal.aborted) throw error;
      run.fail(label, error);
      const { message } = toError(error);
      await (accepted ? receiver.endFile(message) : receiver.deny(message));
    }
  }
  run.progress.counting--;
}

/** Stores entries under `target`, by scp's rules, each file through a part file. */
export async function fileSink(
  run: Run,
  journal: Journal,
  { files, path }: Place,
  mustBeFolder: boolean,
): Promise<ScpSink & { finish(): Promise<void> }> {
  const folders = new Folders(run);
  const isFolder = kindOf((await files.stat(path).catch(ifRefused)) ?? {}) === 'folder';
  const notFolder = (): Error => new FileError('copy into', files.label(path), 'it is not a folder', 'ENOTDIR');
  if (mustBeFolder && !isFolder) throw notFolder();
  let operands = 0;
  const placeOf = (names: string[]): Place => {
    if (!isFolder && names.length === 1 && ++operands > 1) throw notFolder();
    return { files, path: names.slice(isFolder ? 0 : 1).reduce((folder, name) => joinPath(folder, name), path) };
  };
  return {
    async enterFolder({ mode, times }, names) {
      await folders.make(placeOf(names), { mode, ...times }, names.length, {});
    },
    async takeFile({ mode, size, times }, names, { accept, confirm }, shown) {
      const place = placeOf(names);
      const source = { label: names.join('/'), attributes: { mode, size, ...times }, open: accept, confirm };
      await copyFromStream(run, journal, source, await inspectTarget(place), shown);
      return files.label(place.path);
    },
    finish: () => folders.finish(),
  };
}

/** Passes entries on to another host that speaks SCP. */
export function relaySink(run: Run, sender: ScpSender, targetLabel: string): ScpSink {
  return {
    enterFolder: (entry) => sender.announce(entry),
    leaveFolder: () => sender.leaveFolder(),
    async takeFile(entry, _names, { accept, confirm }, shown) {
      await sender.announce(entry);
      await pump(run.flow, {
        reader: await accept(),
        writer: { write: (_offset, pieces) => sender.write(pieces) },
        ranges: [],
        readOnFrom: 0,
        order: 'in-order',
        blockSize: () => 128 * 1024,
        onBlock: (start, end, sent) => run.progress.advance(shown, end - start, sent),
      });
      const problem = await confirm().then(() => undefined, toError);
      await sender.endFile(problem?.message);
      if (problem) throw problem;
      return targetLabel;
    },
  };
}
