import { constants, createReadStream } from 'node:fs';
import { access } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import { abortable } from '../../base/async.js';
import { KiB, MiB, nativePath } from '../../base/bytes.js';
import { describeCause, errorCode, UsageError } from '../../base/errors.js';
import { readSmallFile } from '../../base/small-file.js';
import { decodeTextFile, quoted, shellQuote } from '../../base/text.js';
import { definePlugin, type PluginLoader, type ServerContext } from '../plugin.js';
import { Methods } from './scripts/methods.js';
import { readAtMost } from './scripts/read-at-most.js';
import { ShellPlugin, shellCallbacks } from './scripts/shell-plugin.js';
import { commandFor, Workspace } from './scripts/workspace.js';

const LARGEST_INLINE_SCRIPT = 16 * MiB;
const summary = 'A program in any language, run for each request by nbdkit’s rules; - reads it from stdin';

export default {
  name: 'sh',
  summary,
  async load(script, server) {
    const workspace = new Workspace(server);
    const command = script === '-' ? workspace.save('script', await inline(server)) : await onDisk(script, workspace);
    const name = script === '-' ? 'sh' : basename(script);
    const methods = new Methods({ name, tmpdir: workspace.tmpdir, commandFor: () => command }, server);
    const plugin = new ShellPlugin(methods, workspace);
    await methods.optional('load');
    return definePlugin({
      name: 'sh',
      summary,
      main: (await methods.text('magic_config_key')) || undefined,
      others: { help: 'Passed to the script’s config method' },
      dump: () => plugin.dump(),
      configure: ({ others }) => plugin.configure(others),
      ...shellCallbacks,
    });
  },
} satisfies PluginLoader;

async function inline({ stdinTaken, signal }: ServerContext): Promise<string> {
  if (stdinTaken) throw new UsageError('sh - cannot read its script: with -s, standard input is the client');
  const text = await abortable(readAtMost(process.stdin, LARGEST_INLINE_SCRIPT + 1), signal);
  if (text.length > LARGEST_INLINE_SCRIPT) throw new UsageError('the script on standard input is larger than 16 MiB');
  return decodeTextFile(text);
}

async function onDisk(script: string, workspace: Workspace): Promise<string[]> {
  const path = resolve(script);
  try {
    await access(nativePath(path), constants.X_OK);
    const start = (await readAtMost(createReadStream(nativePath(path)), KiB)).toString('latin1');
    // The kernel cannot start a script that has a byte-order mark or carriage returns, so a clean copy is run.
    const savedOnWindows = /^(\xef\xbb\xbf|\xff\xfe|\xfe\xff|#\0|[^\n\0]*\r)/.test(start);
    if (!savedOnWindows) return commandFor(path, start);
    return workspace.save('script', decodeTextFile(readSmallFile(path).bytes));
  } catch (error) {
    const hint = errorCode(error) === 'EACCES' ? `It must be executable: chmod +x ${shellQuote(script)}` : undefined;
    throw new UsageError(`run ${quoted(script)}: ${describeCause(error)}`, { hint });
  }
}
