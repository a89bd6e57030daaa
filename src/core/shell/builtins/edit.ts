import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { posix } from 'node:path';
import { fileDigest } from '../../base/file-digest.js';
import { printable, quoted } from '../../base/text.js';
import { ifMissing, type Place } from '../../files/file-system.js';
import { kindOf } from '../../sftp/attributes.js';
import { FileError } from '../../sftp/errors.js';
import { copyPairs } from '../../transfer/copy.js';
import type { Call } from '../call.js';
import type { ShellCommand } from '../command.js';
import { quoteWord } from '../words.js';
import { describeExit, runInLocalFolder } from './local.js';

export const edit: ShellCommand = {
  names: ['edit'],
  usage: 'PATH',
  summary: 'Change a remote file in $EDITOR',
  operands: ['remote'],
  required: 1,
  async run(call) {
    const path = call.remote.path(call.operand(0));
    const folder = await mkdtemp(posix.join(call.shell.settings.env.TMPDIR || tmpdir(), 'tsh-edit-'));
    // The same name, so that the editor knows the kind of file.
    const draft = `${folder}/${posix.basename(path)}`;
    let unsaved = false;
    try {
      const original = await fetch(call, path, draft);
      const { VISUAL, EDITOR } = call.shell.settings.env;
      const status = await runInLocalFolder(call, ['/bin/sh', '-c', `${VISUAL || EDITOR || 'vi'} "$1"`, 'sh', draft]);
      const edited = await fileDigest(draft).catch(ifMissing);
      unsaved = edited !== undefined && edited !== original;
      if (status !== 0)
        throw new FileError('edit', call.remote.files.label(path), `the editor ${describeExit(status)}`);
      if (!unsaved) return call.note(`No change to ${path}`);
      await save(call, draft, path, original);
      unsaved = false;
      call.note(`Saved ${path}`);
    } catch (thrown) {
      if (!unsaved) throw thrown;
      // Said here and now, because after an interrupt nobody waits for this command's error.
      const command = printable(`put ${quoteWord(draft)} ${quoteWord(path)}`);
      call.shell.frontend.warn(`your version is kept in ${quoted(draft)}; to upload it: ${command}`);
      throw thrown;
    } finally {
      if (!unsaved) await rm(folder, { recursive: true, force: true });
    }
  },
};

async function save(call: Call, draft: string, path: string, original: string | undefined): Promise<void> {
  const { local, remote } = call;
  // By content: times have whole seconds, so a change may leave both size and time as they were.
  if ((await fetch(call, path, `${draft}.remote`)) !== original)
    throw new FileError('save', remote.files.label(path), 'it has changed on the server meanwhile');
  await copy(call, { files: local.files, path: draft }, { files: remote.files, path });
}

/** Returns the digest of what it fetched, or undefined if there is no such file. */
async function fetch(call: Call, path: string, localPath: string): Promise<string | undefined> {
  const { files } = call.remote;
  const attributes = await files.stat(path).catch(ifMissing);
  if (!attributes) return undefined;
  if (kindOf(attributes) === 'folder') throw new FileError('edit', files.label(path), 'it is a folder', 'EISDIR');
  await copy(call, { files, path }, { files: call.local.files, path: localPath });
  return fileDigest(localPath);
}

async function copy(call: Call, source: Place, target: Place): Promise<void> {
  const { bytesPerSecond } = call.shell.settings.transfers;
  const options = { bytesPerSecond, signal: call.signal };
  const { failures } = await copyPairs([{ source, target: target.path }], target.files, options).done;
  if (failures[0]) throw failures[0].error;
}
