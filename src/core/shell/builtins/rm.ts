import { posix } from 'node:path';
import { quoted } from '../../base/text.js';
import { formatCount } from '../../base/units.js';
import { ifMissing } from '../../files/file-system.js';
import { kindOf } from '../../sftp/attributes.js';
import { FileError } from '../../sftp/errors.js';
import type { Call } from '../call.js';
import type { ShellCommand } from '../command.js';
import { type TreeNode, TreeReader } from '../entries.js';
import { asFailureOf } from '../side.js';
import { explained } from './explain.js';

export const rm: ShellCommand = {
  names: ['rm'],
  usage: '[-fr] PATH',
  summary: 'Remove files; with -r, folders too',
  flags: 'rRf',
  operands: ['remote'],
  required: 1,
  async run(call) {
    const matched = call.remote.paths('remove', call.operand(0));
    const paths = await (call.has('f') ? matched.catch((error) => ifMissing(error) ?? []) : matched);
    if (call.has('rR')) return removeTrees(call, paths);
    call.note(paths.map((path) => `Removing ${path}`));
    await call.each(paths, (path) => removeFile(call, path));
  },
};

async function removeFile(call: Call, path: string): Promise<void> {
  const removing = call
    .ask((client) => client.remove(path))
    .catch(explained(call, path, (kind) => kind === 'folder' && 'it is a folder, which takes rmdir or rm -r'));
  await (call.has('f') ? removing.catch(ifMissing) : removing);
}

async function removeTrees(call: Call, typedPaths: string[]): Promise<void> {
  const { files } = call.remote;
  const reader = new TreeReader(call);
  const read = async (typed: string): Promise<TreeNode | undefined> => {
    // With a slash after it, a link would be followed.
    const path = typed.replace(/\/+$/, '');
    if (/(^|\/\.\.?)$/.test(path) || posix.normalize(path) === call.remote.home)
      throw new FileError('remove', files.label(typed), 'the root, the home folder, "." and ".." are never removed');
    const attributes = await files.lstat(path).catch((error: unknown) => {
      if (call.has('f')) return ifMissing(error);
      throw asFailureOf('remove', error);
    });
    return attributes && reader.read({ path, attributes }, path);
  };
  const tops = (await Promise.all(typedPaths.map((path) => read(path).catch(call.fail)))).flatMap((top) => top ?? []);
  const [first] = tops;
  if (!first) return;
  if (call.frontend.interactive && !call.has('f')) {
    const what = tops.length === 1 ? quoted(files.label(first.path)) : formatCount(tops.length, 'match', 'matches');
    const within = reader.count > 0 ? ` and the ${formatCount(reader.count, 'entry', 'entries')} within` : '';
    if (!(await call.frontend.confirm(`Remove ${what}${within}?`))) return;
  }
  call.note(tops.map(({ path }) => `Removing ${path}`));
  await Promise.all(tops.map((top) => removeTree(call, top)));
}

/** Returns whether it is gone. A folder in which something has stayed is left with no further complaint. */
async function removeTree(call: Call, { path, attributes, children }: TreeNode): Promise<boolean> {
  try {
    if (kindOf(attributes) !== 'folder') await removeFile(call, path);
    else {
      const gone = await Promise.all(children?.map((child) => removeTree(call, child)) ?? [false]);
      if (gone.includes(false)) return false;
      await call.ask((client) => client.rmdir(path));
    }
    return true;
  } catch (error) {
    return call.fail(error) ?? false;
  }
}
