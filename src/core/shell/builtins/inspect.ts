import { formatCount } from '../../base/units.js';
import { ifRefused } from '../../files/file-system.js';
import { joinPath } from '../../files/paths.js';
import { kindOf } from '../../sftp/attributes.js';
import { FileError } from '../../sftp/errors.js';
import { Run } from '../../transfer/run.js';
import { copyToStream } from '../../transfer/streams.js';
import type { Call } from '../call.js';
import type { ShellCommand } from '../command.js';
import { lookUpOwners, type TreeNode, TreeReader } from '../entries.js';
import { diskTable, modeLetters, scaledSize } from '../formats.js';
import type { Match } from '../side.js';

type Operand = Match & { shown: string };

/** Works through what the operands match, in order, or the working folder if there are none. */
function forOperands(operation: string, work: (call: Call, operand: Operand) => Promise<void>): ShellCommand['run'] {
  return async (call) => {
    const { remote } = call;
    const { operands } = call.given;
    if (operands.length === 0)
      return work(call, { path: remote.folder, attributes: await remote.files.stat(remote.folder), shown: '.' });
    for (const word of operands) {
      for (const match of (await remote.matches(operation, word).catch(call.fail)) ?? [])
        await work(call, { ...match, shown: remote.shown(match.path, word) }).catch(call.fail);
    }
  };
}

async function cat(call: Call, operand: Operand): Promise<void> {
  const { files } = call.remote;
  const { path, attributes } = await call.remote.followed(operand);
  const kind = kindOf(attributes);
  // Opening a pipe would hold up the server, and every later command with it.
  if (!['file', 'link', 'unknown'].includes(kind)) throw new FileError('read', files.label(path), `it is a ${kind}`);
  const { signal, shell } = call;
  const writer = { write: (_offset: number, pieces: readonly Buffer[]) => call.frontend.write(pieces, signal) };
  const options = { signal, bytesPerSecond: shell.settings.transfers.bytesPerSecond };
  await new Run({ source: files.label(path), target: '-' }, options, async (run) => {
    run.begin([files]);
    await copyToStream(run, { files, path, attributes }, async () => writer, run.progress.begin(path, attributes.size));
  }).done;
}

async function stat(call: Call, { path, attributes, shown }: Operand): Promise<void> {
  const { size, mode, uid, gid, atime, mtime } = attributes;
  const kind = kindOf(attributes);
  const [owners, target] = await Promise.all([
    lookUpOwners(call, [attributes]),
    kind === 'link' ? call.remote.files.readlink(path).catch(ifRefused) : undefined,
  ]);
  const named = (id?: number, name?: string): string | number | undefined => (name ? `${id} (${name})` : id);
  const time = (seconds?: number): string | undefined =>
    seconds === undefined ? undefined : new Date(seconds * 1000).toISOString().replace('.000', '');
  const facts = {
    Path: shown,
    Type: kind,
    Target: target,
    Size: size,
    Mode: mode && `${(mode & 0o7777).toString(8).padStart(4, '0')} (${modeLetters(attributes)})`,
    Owner: named(uid, owners?.owner(attributes)),
    Group: named(gid, owners?.group(attributes)),
    Accessed: time(atime),
    Modified: time(mtime),
  };
  const known = Object.entries(facts).filter(([, value]) => value !== undefined);
  call.print(known.map(([label, value]) => `${label.padStart(8)}: ${value}`));
}

async function du(call: Call, operand: Operand): Promise<void> {
  const lines: string[] = [];
  const total = ({ attributes, children }: TreeNode, shown: string, isTop = false): number => {
    const isFolder = kindOf(attributes) === 'folder';
    let bytes = isFolder ? 0 : (attributes.size ?? 0);
    for (const child of children ?? []) bytes += total(child, joinPath(shown, child.name));
    const size = call.has('h') ? scaledSize(bytes) : String(Math.ceil(bytes / 1024));
    if (isTop || (isFolder && !call.has('s'))) lines.push(`${size.padEnd(7)} ${shown}`);
    return bytes;
  };
  total(await new TreeReader(call).read(operand, operand.shown), operand.shown, true);
  call.print(lines);
}

async function tree(call: Call, operand: Operand): Promise<void> {
  const reader = new TreeReader(call, (name) => call.has('a') || !name.startsWith('.'));
  const lines = [operand.shown];
  const counts = { folders: 0, files: 0 };
  const draw = ({ children = [] }: TreeNode, indent: string): void => {
    const shown = children.filter(({ attributes }) => !call.has('d') || kindOf(attributes) === 'folder');
    for (const child of shown) {
      const [branch, below] = child === shown.at(-1) ? ['└── ', '    '] : ['├── ', '│   '];
      const kind = kindOf(child.attributes);
      counts[kind === 'folder' ? 'folders' : 'files']++;
      lines.push(indent + branch + child.name + (kind === 'folder' ? '/' : kind === 'link' ? '@' : ''));
      draw(child, indent + below);
    }
  };
  draw(await reader.read(await call.remote.followed(operand), operand.shown), '');
  const files = call.has('d') ? '' : `, ${formatCount(counts.files, 'file')}`;
  call.print([...lines, formatCount(counts.folders, 'folder') + files]);
}

async function readlink(call: Call, { path, attributes }: Operand): Promise<void> {
  const { files } = call.remote;
  if (call.has('f')) return call.print(await files.realpath(path));
  if (!['link', 'unknown'].includes(kindOf(attributes)))
    throw new FileError('read link', files.label(path), 'it is not a link', 'EINVAL');
  call.print(await files.readlink(path));
}

const paths: Partial<ShellCommand> = { operands: ['remote'], repeats: true };

export const inspectCommands: ShellCommand[] = [
  {
    names: ['cat'],
    usage: 'PATH...',
    summary: 'Print files',
    ...paths,
    required: 1,
    run: forOperands('read', cat),
  },
  {
    names: ['stat'],
    usage: 'PATH...',
    summary: 'Show type, size, mode, owner and times',
    ...paths,
    required: 1,
    run: forOperands('stat', stat),
  },
  {
    names: ['readlink'],
    usage: '[-f] PATH...',
    summary: 'Show where a link leads; -f to its very end',
    flags: 'f',
    ...paths,
    required: 1,
    run: forOperands('read link', readlink),
  },
  {
    names: ['tree'],
    usage: '[-ad] [PATH...]',
    summary: 'Draw a folder with all that it holds',
    flags: 'ad',
    ...paths,
    run: forOperands('list', tree),
  },
  {
    names: ['du'],
    usage: '[-hs] [PATH...]',
    summary: 'Add up the sizes of files, in KiB',
    flags: 'hs',
    ...paths,
    run: forOperands('measure', du),
  },
  {
    names: ['df'],
    usage: '[-hi] [PATH]',
    summary: 'Show free space or inodes',
    flags: 'hi',
    operands: ['remote'],
    async run(call) {
      const space = await call.remote.files.space(call.remote.path(call.given.operands[0]));
      call.print(diskTable(space, call.has('i') ? 'inodes' : call.has('h') ? 'scaled' : 'KiB'));
    },
  },
];
