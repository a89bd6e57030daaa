import { posix } from 'node:path';
import type { Readable, Writable } from 'node:stream';
import { TshError, UsageError } from '../base/errors.js';
import { printable, quoted } from '../base/text.js';
import { formatCount } from '../base/units.js';
import { type FileSystem, ifRefused, type Place } from '../files/file-system.js';
import { lastingPath, localFiles } from '../files/local.js';
import type { SftpHost } from '../files/pool.js';
import { kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { openJournal } from './journal.js';
import { expandHome, expandSources, pairUp } from './operands.js';
import { type CopyOptions, refuseOptions } from './options.js';
import { Run } from './run.js';
import type { ScpOptions } from './scp-copy.js';
import { type Side, type SideOptions, Sides } from './sides.js';
import { copyFromStream, copyToStream, readerOf, writerOf } from './streams.js';
import { inspectTarget } from './target.js';
import type { Transfer } from './transfer.js';
import { type CopyPair, TreeCopy } from './tree-copy.js';
import { Walker } from './walk.js';

/** A path here, or on a host, where `~` and, in a source, patterns are expanded. */
export interface Location {
  host?: SftpHost;
  path: string;
}

export type CopySource = Location | { stream: Readable };
export type CopyTarget = Location | { stream: Writable };

const STREAM_LABEL = '-';
const NEEDS_NAMES = { sync: '--sync', intoFolder: '-d' } as const;
const NEEDS_FILE = { sparse: '--sparse', fsync: '--fsync' } as const;

function streamNames({ fromProgram }: CopyOptions): { input: string; output: string } {
  return fromProgram
    ? { input: 'a stream', output: 'a stream' }
    : { input: 'standard input', output: 'standard output' };
}

/** Copies as scp does, logging in to each host that is named. */
export function copy(
  sources: CopySource[],
  target: CopyTarget,
  options: CopyOptions & SideOptions & ScpOptions = {},
): Transfer {
  const labels = { source: summarise(sources.map(labelOf)), target: labelOf(target) };
  // Between local paths scp runs cp, which keeps the links in a tree.
  const allLocal = [...sources, target].every((end) => 'path' in end && !end.host);
  return new Run(labels, allLocal && options.recursive ? { ...options, links: true } : options, async (run) => {
    const names = streamNames(options);
    const paths = sources.filter((source) => 'path' in source);
    const [input] = sources.filter((source) => 'stream' in source);
    if (input && (sources.length > 1 || 'stream' in target))
      throw new UsageError(`${names.input} can only be the one source, with a file as its target`);
    if (input) refuseOptions(options, NEEDS_NAMES, names.input);
    if ('stream' in target) refuseOptions(options, { ...NEEDS_NAMES, ...NEEDS_FILE }, names.output);

    const sides = new Sides(run, options);
    const from: [Side, string][] = [];
    for (const { host, path } of paths) from.push([await sides.open(host), path]);
    const to = 'path' in target ? await sides.open(target.host) : undefined;
    const places = from.flatMap(([{ files }, path]) => (files ? { files, path } : []));
    if (places.length < from.length || (to && !to.files)) {
      if (input || !to || 'stream' in target)
        throw new TshError(`the SCP protocol cannot copy from ${names.input} or to ${names.output}`);
      const { copyByScp } = await import('./scp-copy.js');
      return copyByScp(run, from, [to, target.path], options);
    }
    run.begin([...places.map(({ files }) => files), to?.files ?? localFiles]);
    if ('stream' in target) return toStream(run, await expandSources(run, places), target.stream);

    const destination = await expandHome({ files: to?.files ?? localFiles, path: target.path });
    const { files } = destination;
    refuseWhatCannotWork(run, files);
    if (input) return fromStream(run, input.stream, destination);
    const journal = await openJournal(run, [...places, destination].map(identify), files);
    const mustExist = options.intoFolder === true || (!target.host && sources.length > 1);
    const pairs = await pairUp(run, journal, await expandSources(run, places), destination, mustExist);
    await TreeCopy.perform(run, pairs, files, journal);
    await journal.complete(run);
  });
}

/** Copies between file systems that are already open, and stay so. Each source has its exact target path. */
export function copyPairs(pairs: CopyPair[], files: FileSystem, options: CopyOptions = {}): Transfer {
  const [first] = pairs;
  const labels = {
    source: summarise(pairs.map(({ source }) => source.files.label(source.path))),
    target: files.label(pairs.length === 1 && first ? first.target : posix.dirname(first?.target ?? '.')),
  };
  return new Run(labels, options, async (run) => {
    run.begin([files, ...pairs.map(({ source }) => source.files)]);
    refuseWhatCannotWork(run, files);
    const ends = pairs.map(({ source, target }) => [identify(source), identify({ files, path: target })]);
    const journal = await openJournal(run, ends, files);
    await TreeCopy.perform(run, pairs, files, journal);
    await journal.complete(run);
  });
}

async function fromStream(run: Run, stream: Readable, place: Place): Promise<void> {
  const { files, path } = place;
  const label = files.label(path);
  if (path.endsWith('/') || kindOf((await files.stat(path).catch(ifRefused)) ?? {}) === 'folder') {
    throw new FileError('write', label, 'it is a folder', 'EISDIR', {
      hint: `Give the file a name, since ${streamNames(run.options).input} has none.`,
    });
  }
  if (run.options.dryRun)
    return run.emit({ type: 'file', source: STREAM_LABEL, target: label, size: 0, outcome: 'planned' });
  const journal = await openJournal(run, [STREAM_LABEL, identify(place)], files);
  const source = {
    label: STREAM_LABEL,
    attributes: {},
    open: async () => readerOf(stream, streamNames(run.options).input),
  };
  run.progress.found();
  run.progress.counting++;
  const shown = run.progress.begin(posix.basename(path), undefined);
  try {
    await copyFromStream(run, journal, source, await inspectTarget(place), shown);
    run.copied(STREAM_LABEL, label, shown.done);
  } catch (error) {
    run.fail(STREAM_LABEL, error);
  }
  run.progress.counting--;
  run.progress.end(shown);
  run.signal.throwIfAborted();
  await journal.complete(run);
}

async function toStream(run: Run, sources: Place[], stream: Writable): Promise<void> {
  const walker = new Walker(run);
  const { output } = streamNames(run.options);
  for (const place of sources) {
    const label = place.files.label(place.path);
    try {
      const source = await walker.operand(place);
      if (!source) continue;
      if (source.kind !== 'file') throw new FileError('copy', label, `a ${source.kind} cannot go to ${output}`);
      const { size = 0 } = source.attributes;
      run.progress.found(size);
      if (run.options.dryRun) {
        run.emit({ type: 'file', source: label, target: STREAM_LABEL, size, outcome: 'planned' });
        continue;
      }
      const shown = run.progress.begin(posix.basename(place.path), size);
      const copying = copyToStream(run, source, async () => writerOf(stream, output), shown);
      run.copied(label, STREAM_LABEL, await copying.finally(() => run.progress.end(shown)));
    } catch (error) {
      run.fail(label, error);
    }
    run.signal.throwIfAborted();
  }
}

function refuseWhatCannotWork(run: Run, files: FileSystem): void {
  if (run.options.fsync && !files.abilities.sync)
    throw new TshError(`sync files on ${quoted(files.label(''))}: the server lacks fsync@openssh.com`);
  if (run.options.sparse && !files.abilities.randomWrites)
    run.warn(`${printable(files.label(''))} takes writes only in order, so zeros are sent too`);
}

function identify(place: Place): string[] {
  return [place.files.id, lastingPath(place)];
}

function labelOf(end: CopySource | CopyTarget): string {
  if ('stream' in end) return STREAM_LABEL;
  return end.host ? `${end.host.name}:${end.path}` : end.path;
}

function summarise([first = '', ...others]: string[]): string {
  return others.length === 0 ? first : `${first} and ${formatCount(others.length, 'other')}`;
}
