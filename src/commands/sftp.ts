import { open } from 'node:fs/promises';
import { posix } from 'node:path';
import { isatty } from 'node:tty';
import { abortable } from '../core/base/async.js';
import { nativePath } from '../core/base/bytes.js';
import { ConnectError, describeCause, InterruptedError, TshError, UsageError } from '../core/base/errors.js';
import { printable, quoted } from '../core/base/text.js';
import { TUNING_RANGES, type Tuning } from '../core/files/link.js';
import { RemoteFileSystem } from '../core/files/remote.js';
import { scriptLines } from '../core/shell/script.js';
import { type Settings, Shell } from '../core/shell/shell.js';
import { isFolder } from '../core/shell/side.js';
import { splitWords, type Word, wordFor } from '../core/shell/words.js';
import { parseDestination } from '../core/ssh/destination.js';
import type { LoginOptions } from '../core/ssh/host.js';
import type { Prompter } from '../core/ssh/prompter.js';
import { prompterFor } from '../tui/prompts/prompter.js';
import { runBatch } from '../tui/sftp/batch.js';
import { PlainFrontend, type Streams } from '../tui/sftp/plain-frontend.js';
import type { Manual } from './support/command.js';
import { type Completes, flag, wholeNumber } from './support/flags.js';
import { parseRemotePath, type RemotePath } from './support/remote-path.js';
import { pinned, TransferCommand, unscaled } from './support/transfer-command.js';

export default class SftpCommand extends TransferCommand {
  static manual: Manual = {
    summary: 'Browse a host and move files, by hand or from a batch file',
    synopsis: ['[FLAG...] [USER@]HOST[:FOLDER]', '[FLAG...] [USER@]HOST:FILE [LOCAL]'],
    details: 'The destination may also be an sftp:// URI. In the shell, help lists the commands.',
    examples: [
      ['Open a shell in a folder', 'tsh sftp db1:/srv/backups'],
      ['Run a batch file, and stop at the first failure', 'tsh sftp -b nightly.sftp db1'],
      ['Fetch a file', 'tsh sftp db1:/srv/dump.sql'],
    ],
  };
  static operandsComplete: Completes[] = ['host-or-remote', 'file'];

  batchFiles = flag.list('-b', 'FILE', 'Run the commands in this file, or - for standard input', {
    completes: 'file',
    sshOption: () => 'BatchMode=yes',
  });
  noisy = flag.boolean('-N', 'With -b or -q, still say what is being done');
  append = flag.boolean('-a', 'Carry on partial files, as reget and reput do');
  fsync = flag.boolean('-f', 'Flush each file to its disk');
  preserve = flag.boolean('-p', 'Keep modes and times');
  recursive = flag.boolean('-r', 'Copy folders with all that they hold');
  bufferSize = flag.string('-B', 'BYTES', 'Pin the size of a request');
  requests = flag.string('-R', 'N', 'Pin the number of requests in flight');
  subsystem = flag.string('-s', 'NAME', "The subsystem's name or, with a slash, the server's command");

  /** Withdraws what a login is asking. Left on the screen after Ctrl-C, it would take the next command for a password. */
  private questions = new AbortController();

  async execute(): Promise<number> {
    const { destination, path } = this.place();
    const settings = this.settings();
    const options = { server: this.subsystem, retries: this.retries, tuning: this.tuning, signal: this.signal };
    const script = await this.openScript();
    const files = await RemoteFileSystem.connect(await this.hostFor(destination), options).catch(asConnectError);
    try {
      if (!settings.quiet) {
        const how = this.serverProgram === undefined ? 'Connected' : 'Attached';
        this.context.terminal.print(`${how} to ${printable(this.serverProgram ?? destination.host)}.`);
      }
      const start = await files.expandHome(path);
      if (path !== '' && (await this.namesFile(files, start))) return await this.fetch(files, settings, start);
      const folder = path === '' ? undefined : start;
      return await (script ? this.runScript(files, settings, folder, script) : this.converse(files, settings, folder));
    } finally {
      files.close();
    }
  }

  protected override get tuning(): Tuning {
    const tuning = super.tuning;
    // sftp takes a larger one, and scripts have them.
    if (this.bufferSize !== undefined)
      tuning.requestSize = Math.min(wholeNumber('-B', unscaled(this.bufferSize), 1), TUNING_RANGES.requestSize.most);
    if (this.requests !== undefined) tuning.requests = pinned('requests', '-R', this.requests);
    return tuning;
  }

  protected override loginOptions(): LoginOptions {
    const prompter = prompterFor(this.context.terminal);
    const ask: Prompter['ask'] = (prompt, signal) =>
      prompter.ask(prompt, AbortSignal.any([this.questions.signal, signal ?? this.signal]));
    return { ...super.loginOptions(), prompter: { ask } };
  }

  protected override serverCommand(program: string): string[] {
    const words = splitWords(program).map(({ text }) => text);
    if (!words[0]) throw new UsageError('-D names no program');
    return words;
  }

  private place(): RemotePath {
    const [operand, local, extra] = this.operands;
    if (extra !== undefined) throw new UsageError(`one operand too many: ${quoted(extra)}`);
    if (operand === undefined) {
      if (this.serverProgram === undefined) throw new UsageError('a destination is needed');
      return { destination: { host: posix.basename(this.serverCommand(this.serverProgram)[0] ?? '') }, path: '' };
    }
    const place = parseRemotePath(operand) ?? { destination: parseDestination(operand), path: '' };
    if (local !== undefined && place.path === '') {
      const hint =
        this.preserve && /^\d+$/.test(operand) ? 'The port goes with -P.' : 'To fetch a file, write HOST:FILE.';
      throw new UsageError(`one operand too many: ${quoted(local)}`, { hint });
    }
    return place;
  }

  private settings(): Settings {
    const { append, fsync, preserve, recursive, bytesPerSecond } = this;
    return {
      quiet: (this.batchFiles.length > 0 || this.quiet) && !this.noisy,
      progress: false,
      transfers: { append, fsync, preserve, recursive, bytesPerSecond },
      env: this.context.env,
      localFolder: '.',
    };
  }

  /** Undefined if a person is to type the commands. A file is opened before the login, so a typo costs none. */
  private async openScript(): Promise<(() => AsyncIterable<Buffer>) | undefined> {
    const [file, another] = this.batchFiles;
    if (another !== undefined) throw new UsageError('-b may be given only once');
    if (file === undefined && isatty(0)) return undefined;
    if (file === undefined || file === '-') return this.context.openStdin;
    try {
      const handle = await open(nativePath(file));
      if ((await handle.stat()).isDirectory()) throw new Error('it is a folder');
      return () => handle.createReadStream();
    } catch (cause) {
      // This gives sftp's status, 255.
      throw new ConnectError(`read batch file ${quoted(file)}: ${describeCause(cause)}`, { cause });
    }
  }

  private async namesFile(files: RemoteFileSystem, path: string): Promise<boolean> {
    if (this.operands.length > 1) return true;
    return !path.endsWith('/') && !(await abortable(isFolder(files, path), this.signal));
  }

  private async fetch(files: RemoteFileSystem, settings: Settings, path: string): Promise<number> {
    const frontend = new PlainFrontend(this.streams({ liveView: true, commandsOnStdin: false }));
    const operands: Word[] = [{ ...wordFor(path), pattern: path }, ...this.operands.slice(1).map(wordFor)];
    return this.withShell(files, frontend, { ...settings, progress: this.showsProgress }, undefined, async (shell) =>
      (await shell.call('get', operands, this.signal)) ? 0 : 1,
    );
  }

  private runScript(
    files: RemoteFileSystem,
    settings: Settings,
    folder: string | undefined,
    script: () => AsyncIterable<Buffer>,
  ): Promise<number> {
    const commandsOnStdin = script === this.context.openStdin;
    const frontend = new PlainFrontend(this.streams({ liveView: false, commandsOnStdin }));
    return this.withShell(files, frontend, settings, folder, (shell) =>
      runBatch(shell, scriptLines(script()), { strict: this.batchFiles.length > 0, signal: this.signal }),
    );
  }

  private async converse(files: RemoteFileSystem, settings: Settings, folder: string | undefined): Promise<number> {
    const { interrupts, openStdin } = this.context;
    const { InteractiveFrontend } = await import('../tui/sftp/interactive.js');
    const streams = this.streams({ liveView: true, commandsOnStdin: false });
    const frontend = new InteractiveFrontend(streams, openStdin, this.signal);
    return this.withShell(files, frontend, { ...settings, progress: this.showsProgress }, folder, async (shell) => {
      const stopIntercepting = interrupts.intercept((name) => {
        if (name !== 'SIGINT') return false;
        frontend.interrupt();
        this.questions.abort(new InterruptedError());
        this.questions = new AbortController();
        return true;
      });
      await frontend.converse(shell).finally(stopIntercepting);
      return 0;
    });
  }

  private async withShell(
    files: RemoteFileSystem,
    frontend: PlainFrontend,
    settings: Settings,
    folder: string | undefined,
    work: (shell: Shell) => Promise<number>,
  ): Promise<number> {
    if (!this.quiet) files.pool.subscribe((event) => frontend.connectionChanged(event));
    const shell = await abortable(Shell.start(files, frontend, settings), this.signal).catch(asConnectError);
    if (folder !== undefined) {
      const path = shell.remote.path(wordFor(folder));
      if (!settings.quiet) frontend.print(`Changing to: ${printable(path)}`);
      await abortable(shell.remote.enter(path, this.signal), this.signal);
    }
    return work(shell).finally(() => shell.jobs.cancel());
  }

  private get showsProgress(): boolean {
    return !this.quiet && this.batchFiles.length === 0 && this.context.stderr.isTTY === true;
  }

  private streams(choices: Pick<Streams, 'liveView' | 'commandsOnStdin'>): Streams {
    const { terminal, stdout, env } = this.context;
    return { title: this.title, terminal, stdout, env, verbose: this.debugging, ...choices };
  }
}

/** As in sftp, whatever keeps a session from starting gives status 255. */
function asConnectError(error: unknown): never {
  if (!(error instanceof TshError) || error instanceof InterruptedError || error instanceof ConnectError) throw error;
  throw new ConnectError(error.message, { hint: error.hint, cause: error });
}
