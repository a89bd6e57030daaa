import { printable } from '../../base/text.js';
import { ifRefused } from '../../files/file-system.js';
import { joinPath } from '../../files/paths.js';
import { kindOf } from '../../sftp/attributes.js';
import { FileError } from '../../sftp/errors.js';
import { copyPairs } from '../../transfer/copy.js';
import { nameInFolder } from '../../transfer/operands.js';
import type { CopyOptions } from '../../transfer/options.js';
import type { CopyPair } from '../../transfer/tree-copy.js';
import type { Call } from '../call.js';
import type { ShellCommand } from '../command.js';
import { isFolder, type Match, type Side } from '../side.js';
import type { Word } from '../words.js';

/** Gives each source its target: inside the folder that `word` names, or for a single source that name itself. */
export async function targetsFor(
  operation: string,
  sources: string[],
  side: Side,
  word: Word | undefined,
): Promise<string[]> {
  const path = side.path(word);
  if (!word || (await isFolder(side.files, path))) return sources.map((source) => joinPath(path, nameInFolder(source)));
  if (sources.length === 1) return [path];
  const reason = `it is not a folder, and there are ${sources.length} sources`;
  throw new FileError(`${operation} into`, side.files.label(path), reason, 'ENOTDIR');
}

async function transfer(call: Call, direction: 'get' | 'put', resuming: boolean): Promise<void> {
  const { local, remote } = call;
  const [from, to] = direction === 'get' ? [remote, local] : [local, remote];
  const [sourceWord, secondWord] = [call.operand(0), call.given.operands[1]];
  // sftp takes an empty remote path, which a script's unset variable gives, for the working folder.
  const targetWord = direction === 'put' && secondWord?.text === '' ? undefined : secondWord;
  const sources = await Promise.all((await from.matches(direction, sourceWord)).map((match) => from.followed(match)));
  const targets = await targetsFor(
    'copy',
    sources.map(({ path }) => path),
    to,
    targetWord,
  );
  const defaults = call.shell.settings.transfers;
  const options: CopyOptions = {
    ...defaults,
    append: defaults.append || resuming || call.has('a'),
    fsync: defaults.fsync || call.has('f'),
    preserve: defaults.preserve || call.has('pP'),
    recursive: defaults.recursive || call.has('rR'),
  };
  if (options.fsync && !to.files.abilities.sync) {
    call.frontend.warn('the server lacks fsync@openssh.com, so files are not flushed to its disk');
    options.fsync = false;
  }

  const verb = { get: ['Fetching', 'Resuming'], put: ['Uploading', 'Resuming upload of'] }[direction];
  const pairs = sources.map(({ path }, i) => ({ source: { files: from.files, path }, target: targets[i] as string }));
  const notes = sources.map(({ path, attributes }, i) => {
    const source = kindOf(attributes) === 'folder' ? joinPath(path, '') : path;
    const target = targets[i] as string;
    const ends =
      direction === 'get' ? [source, local.shown(target, targetWord)] : [local.shown(source, sourceWord), target];
    return `${verb[options.append ? 1 : 0]} ${ends.join(' to ')}`;
  });
  if (!call.given.inBackground) call.note(notes);
  // A person has the live view instead.
  if (options.recursive && !call.given.inBackground && !call.frontend.interactive)
    options.onFolder = await folderAnnouncer(call, direction, sources);
  await start(call, pairs, to, options);
}

/** sftp prints these lines even when it is quiet: with a remote folder's real path, and a local one's as typed. */
async function folderAnnouncer(
  call: Call,
  direction: 'get' | 'put',
  sources: Match[],
): Promise<CopyOptions['onFolder']> {
  const nameOf = async (path: string): Promise<string> =>
    direction === 'get'
      ? `Retrieving ${(await call.remote.files.realpath(path).catch(ifRefused)) ?? path}`
      : `Entering ${call.local.shown(joinPath(path, ''), call.operand(0))}`;
  const folders = sources.filter(({ attributes }) => kindOf(attributes) === 'folder');
  const tops = new Map(
    await Promise.all(folders.map(async ({ path }) => [joinPath(path, ''), await nameOf(path)] as const)),
  );
  return (path, relative) => {
    const top = tops.get(joinPath(path.slice(0, path.length - relative.length), ''));
    if (top) call.print(relative ? joinPath(top, relative) : top);
  };
}

async function start(call: Call, pairs: CopyPair[], to: Side, options: CopyOptions): Promise<void> {
  const { name, rest, inBackground } = call.given;
  const { frontend, shell } = call;
  const signal = inBackground ? undefined : call.signal;
  const copying = copyPairs(pairs, to.files, { ...options, skipSpecialFiles: true, signal });
  if (!inBackground) return call.follow(copying);
  const job = shell.jobs.add(`${name} ${rest.replace(/\s*&\s*(#.*)?$/s, '')}`, copying);
  if (!shell.settings.quiet) frontend.print(`[${job.number}] ${printable(job.text)}`);
}

function declare(direction: 'get' | 'put', resuming: boolean): Omit<ShellCommand, 'names' | 'summary'> {
  const operands = direction === 'get' ? 'REMOTE [LOCAL]' : 'LOCAL [REMOTE]';
  return {
    usage: `[-${resuming ? '' : 'a'}fpR] ${operands} [&]`,
    flags: 'afpPrR',
    operands: direction === 'get' ? ['remote', 'local'] : ['local', 'remote'],
    required: 1,
    detachable: true,
    run: (call) => transfer(call, direction, resuming),
  };
}

export const transferCommands: ShellCommand[] = [
  { names: ['get', 'mget'], summary: 'Download; with &, in the background', ...declare('get', false) },
  { names: ['put', 'mput'], summary: 'Upload; with &, in the background', ...declare('put', false) },
  { names: ['reget'], summary: 'Carry on a download', ...declare('get', true) },
  { names: ['reput'], summary: 'Carry on an upload', ...declare('put', true) },
  {
    names: ['cp', 'copy'],
    usage: '[-pR] FROM TO [&]',
    summary: 'Copy on the server',
    flags: 'pPrR',
    operands: ['remote', 'remote'],
    required: 2,
    detachable: true,
    async run(call) {
      const { remote } = call;
      const path = remote.path(call.operand(0));
      const [target = ''] = await targetsFor('copy', [path], remote, call.operand(1));
      const { bytesPerSecond } = call.shell.settings.transfers;
      // What the server copies by itself does not cross the link.
      const limit = remote.files.abilities.copyWithin ? {} : { bytesPerSecond };
      const options = { ...limit, preserve: call.has('pP'), recursive: call.has('rR') };
      await start(call, [{ source: { files: remote.files, path }, target }], remote, options);
    },
  },
];
