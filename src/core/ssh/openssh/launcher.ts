import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import type { Server, Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ignore } from '../../base/async.js';
import { ConnectError, describeCause, LoginError, toError } from '../../base/errors.js';
import { exactShellWord } from '../../base/shell-word.js';
import { printable, quoted } from '../../base/text.js';
import type { OpenSshTarget } from '../host.js';
import type { Prompt } from '../prompter.js';
import { serveAskpass } from './askpass.js';

export type SshProcess = ChildProcessWithoutNullStreams;

/** A socket's path has room for about 100 bytes, and ssh adds 17 to a control socket's while it creates it. */
const LONGEST_PARENT = 60;

// ssh must outlast a Ctrl-C or a hangup, so that tsh can clean up over it, but not tsh itself, however that ends. So a watcher
// waits on descriptor 3: a line there means that ssh has ended, and an end of file that tsh has.
const LIFELINE = `trap '' HUP INT QUIT; { read _ <&3 || { kill $$; rm -rf "$0"; }; } >/dev/null 2>&1 &`;

/** Messages after which trying again cannot help. */
const FINAL =
  /Permission denied|Host key verification failed|authentication failures|Unable to negotiate|bad configuration|command-line/i;

/** Starts the ssh processes of one connection, and holds the private folder for their sockets. */
export class Launcher {
  readonly folder: string;
  /** Called before a person is asked anything. */
  beforePrompt: () => void = ignore;
  private readonly children = new Set<SshProcess>();
  private askpass?: { program: string; server: Server };
  private stoppedBy?: Error;

  private constructor(
    readonly target: OpenSshTarget,
    readonly extra: boolean,
  ) {
    const parent = [target.env.XDG_RUNTIME_DIR, tmpdir()].find((path) => path && /^[\w./-]+$/.test(path));
    const fits = parent !== undefined && parent.length <= LONGEST_PARENT;
    try {
      this.folder = mkdtempSync(join(fits ? parent : '/tmp', 'tsh-'));
    } catch {
      this.folder = mkdtempSync('/tmp/tsh-');
    }
  }

  static async create(target: OpenSshTarget, extra: boolean): Promise<Launcher> {
    try {
      const launcher = new Launcher(target, extra);
      launcher.askpass = await serveAskpass(launcher.folder, (...question) => launcher.answer(...question));
      return launcher;
    } catch (cause) {
      throw new LoginError(`make a folder for ssh's sockets: ${describeCause(cause)}`, { cause });
    }
  }

  /** `options` win over the user's. Like scp, it leaves out what the config sets up for interactive use. */
  spawn(options: string[], command: string[] = [], env: NodeJS.ProcessEnv = {}): SshProcess {
    const { program, args, name, config } = this.target;
    const off = ['PermitLocalCommand=no', 'ClearAllForwardings=yes', 'RemoteCommand=none', 'RequestTTY=no'];
    // Before OpenSSH 8.7 these are unknown, and so are passed only where the config shows that they are known.
    if (config.forkAfterAuthentication) off.push('ForkAfterAuthentication=no');
    if (config.stdinNull) off.push('StdinNull=no');
    if (config.sessionType !== 'default' && !options.includes('-N') && !options.includes('-s')) {
      off.push('SessionType=default');
    }
    const words = [program, '-x', ...options, ...off.map((line) => `-o${line}`), ...args, '-oForwardAgent=no'];
    const line = [...words, '--', name, ...command].map(exactShellWord).join(' ');
    const child = spawn('/bin/sh', ['-c', `${LIFELINE} exec ${line} 3<&-`, this.folder], {
      stdio: ['pipe', 'pipe', 'pipe', 'pipe'],
      env: { ...this.target.env, SSH_ASKPASS: this.askpass?.program, SSH_ASKPASS_REQUIRE: 'force', ...env },
    }) as SshProcess;
    const lifeline = (child.stdio[3] as Socket).on('error', ignore);
    this.children.add(child);
    child.stdin.on('error', ignore);
    child.on('error', (error) => this.stop(this.failure(describeCause(error))));
    child.on('exit', () => {
      this.children.delete(child);
      lifeline.end('\n');
    });
    return child;
  }

  /** The error for a login that ended with `lines` as ssh's last words. */
  failure(...lines: string[]): Error {
    if (this.stoppedBy) return this.stoppedBy;
    const said = lines.map((line) => line.replace(/^ssh: /, ''));
    const Kind = said.some((line) => FINAL.test(line)) ? LoginError : ConnectError;
    const cause = said.pop() ?? `${this.target.program} ended without a word`;
    return new Kind(`connect to ${quoted(this.target.name)}: ${cause}`, { hint: said.join('\n') || undefined });
  }

  /** Ends every process. `error` becomes the failure of a login that is under way. */
  stop(error?: Error): void {
    this.stoppedBy ??= error;
    for (const child of this.children) child.kill();
  }

  close(): void {
    this.stop();
    this.askpass?.server.close();
    rmSync(this.folder, { recursive: true, force: true });
  }

  /** A jump host's ssh inherits the askpass program. Its questions must not get the target's password. */
  private hostBehind(asker: number): string {
    const { name, config } = this.target;
    const proxy = config.proxyJump ?? (config.proxyCommand && 'ProxyCommand');
    return proxy && ![...this.children].some(({ pid }) => pid === asker) ? printable(proxy) : name;
  }

  private async answer(prompt: Omit<Prompt, 'host'>, asker: number, signal: AbortSignal): Promise<string | undefined> {
    const { prompter, name } = this.target;
    this.beforePrompt();
    const answers = await prompter.ask({ ...prompt, host: this.hostBehind(asker) }, signal).catch((error: unknown) => {
      if (!signal.aborted) this.stop(toError(error));
      return undefined;
    });
    // Left unanswered, ssh would send an empty password, which counts against the account, or wait for a touch.
    const wantsSecret = prompt.kind === 'password' || prompt.kind === 'keyboard-interactive';
    if (!answers && (wantsSecret || (this.extra && prompt.questions.length === 0))) {
      const question = prompt.questions[0]?.text ?? prompt.instruction ?? '';
      this.stop(new LoginError(`log in to ${quoted(name)}: no answer to ${quoted(question.trim())}`));
    }
    // To ssh, an empty answer to a confirmation is a yes.
    return prompt.kind === 'confirmation' ? answers?.[0] || 'no' : answers?.[0];
  }
}
