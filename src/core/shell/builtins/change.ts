import { posix } from 'node:path';
import { UsageError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { ifRefused } from '../../files/file-system.js';
import { retrying } from '../../files/retry.js';
import type { Attributes } from '../../sftp/attributes.js';
import { FileError } from '../../sftp/errors.js';
import type { Call } from '../call.js';
import type { ShellCommand } from '../command.js';
import { readFolder } from '../entries.js';
import { asFailureOf, isFolder } from '../side.js';
import { explained } from './explain.js';
import { targetsFor } from './transfer.js';

const LARGEST_ID = 2 ** 32 - 1;

/** The first operand, as a number. */
export function numberOperand(call: Call, base: 8 | 10, most: number): number {
  const { text } = call.operand(0);
  const value = (base === 8 ? /^\+?[0-7]+$/ : /^\+?\d+$/).test(text) ? Number.parseInt(text, base) : Infinity;
  if (value <= most) return value;
  const wanted = `${base === 8 ? 'an octal' : 'a'} number up to ${most.toString(base)}`;
  throw new UsageError(`${call.given.name}: ${quoted(text)} is not ${wanted}`);
}

async function setAttributes(call: Call, what: string, change: Attributes): Promise<void> {
  const { files } = call.remote;
  const operation = `change the ${what} of`;
  const paths = await call.remote.paths(operation, call.operand(1));
  call.note(paths.map((path) => `Changing ${what} on ${path}`));
  const set = async (path: string): Promise<void> => {
    // The protocol sets owner and group together.
    const old = change.mode === undefined ? await (call.has('h') ? files.lstat(path) : files.stat(path)) : undefined;
    if (old && old.uid === undefined) throw new FileError(operation, files.label(path), 'the server tells no owner');
    const attributes = { uid: old?.uid, gid: old?.gid, ...change };
    await retrying(() => call.ask((client) => client[call.has('h') ? 'lsetstat' : 'setstat'](path, attributes)));
  };
  await call.each(paths, (path) => set(path).catch((error) => Promise.reject(asFailureOf(operation, error))));
}

const nameIsTaken = (): string => 'that name is taken';

function makeFolder(call: Call, path: string): Promise<void> {
  return call.ask((client) => client.mkdir(path, { mode: 0o777 })).catch(explained(call, path, nameIsTaken));
}

async function makeWithParents(call: Call, path: string): Promise<void> {
  if (await isFolder(call.remote.files, path)) return;
  if (posix.dirname(path) !== path) await makeWithParents(call, posix.dirname(path));
  await makeFolder(call, path).catch(async (error: unknown) => {
    // Somebody else has just made it, or the path ends in "." or "..".
    if (!(await isFolder(call.remote.files, path))) throw error;
  });
}

async function removeFolder(call: Call): Promise<void> {
  const path = call.remote.path(call.operand(0));
  try {
    await call.ask((client) => client.rmdir(path));
  } catch (error) {
    // OpenSSH answers "no such file" for a file, and "failure" for a folder that is not empty.
    if (!(error instanceof FileError) || error.code === 'EACCES') throw error;
    const exists = await call.remote.files.lstat(path).catch(ifRefused);
    const entries = exists && (await readFolder(call, path).catch(ifRefused));
    const refusal = (reason: string): Error => new FileError(error.operation, error.path, reason, error.code);
    if (exists && error.code === 'ENOENT') throw refusal('it is not a folder');
    throw entries?.some(({ name }) => name !== '.' && name !== '..') ? refusal('it is not empty') : error;
  }
}

async function rename(call: Call, from: string, to: string): Promise<void> {
  const replacing = call.remote.files.abilities.replace && !call.has('l');
  await call
    .ask((client) => client[replacing ? 'posixRename' : 'rename'](from, to))
    .catch(explained(call, to, (kind) => `a ${kind} is in the way`))
    .catch((error: unknown) => {
      if (!(error instanceof FileError)) throw error;
      throw new FileError(`rename ${quoted(error.path)} to`, to, error.reason, error.code, { cause: error });
    });
}

async function move(call: Call): Promise<void> {
  const { remote } = call;
  const { operands } = call.given;
  const sources = (await Promise.all(operands.slice(0, -1).map((word) => remote.paths('move', word)))).flat();
  const targets = await targetsFor('move', sources, remote, operands.at(-1));
  const taken = new Set<string>();
  const twice = targets.find((target) => taken.size === taken.add(target).size);
  if (twice) throw new FileError('move to', remote.files.label(twice), 'two of the sources have that name');
  await call.each([...sources.entries()], ([i, source]) => rename(call, source, targets[i] as string));
}

async function link(call: Call, symbolic: boolean): Promise<void> {
  const path = call.remote.path(call.operand(1));
  const existing = call.operand(0);
  await call
    .ask((client) =>
      symbolic ? client.symlink(existing.text, path) : client.hardlink(call.remote.path(existing), path),
    )
    .catch(explained(call, path, nameIsTaken));
}

const twoPaths: Partial<ShellCommand> = { operands: ['remote', 'remote'], required: 2 };
const numberAndPath: Partial<ShellCommand> = { flags: 'h', operands: ['number', 'remote'], required: 2 };

export const changeCommands: ShellCommand[] = [
  {
    names: ['mkdir'],
    usage: '[-p] PATH',
    summary: 'Make a folder; with -p, its parents too',
    flags: 'p',
    operands: ['remote-folder'],
    required: 1,
    run: (call) => (call.has('p') ? makeWithParents : makeFolder)(call, call.remote.path(call.operand(0))),
  },
  {
    names: ['rmdir'],
    usage: 'PATH',
    summary: 'Remove an empty folder',
    operands: ['remote-folder'],
    required: 1,
    run: removeFolder,
  },
  {
    names: ['mv'],
    usage: 'PATH... TO',
    summary: 'Rename, or move into a folder',
    ...twoPaths,
    repeats: true,
    run: move,
  },
  {
    names: ['rename'],
    usage: '[-l] FROM TO',
    summary: 'Rename; with -l, replace nothing',
    flags: 'l',
    ...twoPaths,
    run: (call) => rename(call, call.remote.path(call.operand(0)), call.remote.path(call.operand(1))),
  },
  {
    names: ['ln'],
    usage: '[-s] EXISTING NEW',
    summary: 'Make a hard link; with -s, a symbolic one',
    flags: 's',
    ...twoPaths,
    run: (call) => link(call, call.has('s')),
  },
  {
    names: ['symlink'],
    usage: 'EXISTING NEW',
    summary: 'Make a symbolic link',
    ...twoPaths,
    run: (call) => link(call, true),
  },
  {
    names: ['chmod'],
    usage: '[-h] MODE PATH',
    summary: 'Set the mode, in octal',
    ...numberAndPath,
    run: (call) => setAttributes(call, 'mode', { mode: numberOperand(call, 8, 0o177777) }),
  },
  {
    names: ['chown'],
    usage: '[-h] UID PATH',
    summary: 'Set the owner, by number',
    ...numberAndPath,
    run: (call) => setAttributes(call, 'owner', { uid: numberOperand(call, 10, LARGEST_ID) }),
  },
  {
    names: ['chgrp'],
    usage: '[-h] GID PATH',
    summary: 'Set the group, by number',
    ...numberAndPath,
    run: (call) => setAttributes(call, 'group', { gid: numberOperand(call, 10, LARGEST_ID) }),
  },
];
