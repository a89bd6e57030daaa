import { abortable } from '../base/async.js';
import { ConnectError, InterruptedError, toError, UsageError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { localFiles } from '../files/local.js';
import type { RemoteFileSystem } from '../files/remote.js';
import { GaveUpError } from '../files/retry.js';
import { expandTilde } from '../ssh/config/tokens.js';
import type { CopyOptions } from '../transfer/options.js';
import { commandNamed } from './builtins/all.js';
import { type Arguments, Call } from './call.js';
import type { ShellCommand } from './command.js';
import type { Frontend } from './frontend.js';
import { Jobs } from './jobs.js';
import { checkUsage, readPrefixes, splitFlags, usageError } from './line.js';
import { Side } from './side.js';
import { splitWords, type Word } from './words.js';

export interface Settings {
  /** Do not say what is being fetched, removed and so on. */
  quiet: boolean;
  progress: boolean;
  /** What every get and put starts from. */
  transfers: CopyOptions;
  env: NodeJS.ProcessEnv;
  localFolder: string;
}

/** sftp's command language, over one server. */
export class Shell {
  readonly jobs: Jobs;
  /** Set by `quit`. */
  leaving = false;

  private constructor(
    readonly remote: Side<RemoteFileSystem>,
    readonly local: Side,
    readonly frontend: Frontend,
    readonly settings: Settings,
  ) {
    this.jobs = new Jobs(frontend);
  }

  static async start(files: RemoteFileSystem, frontend: Frontend, settings: Settings): Promise<Shell> {
    const [home, localFolder] = await Promise.all([files.realpath('.'), localFiles.realpath(settings.localFolder)]);
    const local = new Side(localFiles, expandTilde('~', settings.env), localFolder);
    return new Shell(new Side(files, home, home), local, frontend, { ...settings });
  }

  /**
   * Runs one line, reports what fails, and returns whether all went well. Where no person is there to decide what
   * to do next, an interrupt or a connection that cannot be got back is thrown.
   */
  run(line: string, signal: AbortSignal): Promise<boolean> {
    return this.attempt(() => this.parse(readPrefixes(line).body), signal);
  }

  /** As run(), for words that did not come from a line. */
  call(name: string, operands: Word[], signal: AbortSignal): Promise<boolean> {
    return this.attempt(
      () => [commandNamed(name), { name, flags: '', operands, rest: '', inBackground: false }],
      signal,
    );
  }

  private async attempt(parse: () => [ShellCommand, Arguments] | undefined, signal: AbortSignal): Promise<boolean> {
    let call: Call | undefined;
    try {
      const [command, given] = parse() ?? [];
      if (!command || !given) return true;
      signal.throwIfAborted();
      call = new Call(this, given, signal);
      await abortable(Promise.resolve(command.run(call)), signal);
      return !call.failed;
    } catch (thrown) {
      const error = toError((await call?.tidying?.then(() => thrown, toError)) ?? thrown);
      if (!this.frontend.interactive) {
        if (error instanceof InterruptedError || error instanceof ConnectError) throw error;
        if (error instanceof GaveUpError) throw new ConnectError(error.message, { hint: error.hint, cause: error });
      }
      this.frontend.report(error);
      return false;
    }
  }

  private parse(body: string): [ShellCommand, Arguments] | undefined {
    if (body.includes('\0')) throw new UsageError('the line holds a NUL byte');
    const [, verbatim, rest = ''] = /^(!|lls(?=\s|$))\s*(.*)$/is.exec(body) ?? [];
    if (verbatim) {
      const name = verbatim.toLowerCase();
      return [commandNamed(name), { name, flags: '', operands: [], rest, inBackground: false }];
    }
    const [first, ...words] = splitWords(body);
    if (!first) return undefined;
    const command = commandNamed(first.text);
    const name = first.text.toLowerCase();
    const inBackground = words.at(-1)?.source === '&';
    if (inBackground && !command.detachable)
      throw usageError(name, command, 'only a transfer can run in the background');
    const { flags, operands } = splitFlags(inBackground ? words.slice(0, -1) : words);
    checkUsage(name, command, flags, operands);
    const [extra] = command.repeats ? [] : operands.splice(command.operands?.length ?? 0);
    // sftp drops extra operands without a word, and a batch file may count on that.
    if (extra && this.frontend.interactive)
      throw usageError(name, command, `one operand too many: ${quoted(extra.text)}`);
    if (extra) this.frontend.warn(`${name}: ${quoted(extra.text)} and all after it is ignored, as in sftp`);
    return [command, { name, flags, operands, rest: body.slice(first.source.length).trim(), inBackground }];
  }
}
