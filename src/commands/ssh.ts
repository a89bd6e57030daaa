import { constants } from 'node:os';
import { describeCause, TshError, UsageError } from '../core/base/errors.js';
import { exactShellWord } from '../core/base/shell-word.js';
import { printable, quoted } from '../core/base/text.js';
import { version } from '../core/base/version.js';
import { allForwards, parseForward } from '../core/forward/spec.js';
import type { HostConfig } from '../core/ssh/config/config.js';
import type { Endpoint, ExitStatus } from '../core/ssh/connection.js';
import type { LoginOptions, ResolvedHost } from '../core/ssh/host.js';
import { resolveHost } from '../core/ssh/resolve.js';
import { isInstalled } from '../core/ssh/transport-choice.js';
import { LocalTerminal } from '../tui/ssh/local-terminal.js';
import type { Detach } from './support/background.js';
import type { Manual } from './support/command.js';
import type { Completes } from './support/flags.js';
import { typedForwards } from './support/forward-flags.js';
import { signalStatus } from './support/interrupts.js';
import { loggingTo, openLog } from './support/log-file.js';
import { SshFlags, SYSTEM_FLAGS } from './support/ssh/flags.js';
import { type Messages, messagesAt } from './support/ssh/messages.js';
import { type Plan, Visit } from './support/ssh/visit.js';

/** Every other status is the remote command's, which is how rsync and git tell the two apart. */
const FAILED = 255;

export default class SshCommand extends SshFlags {
  static manual: Manual = {
    summary: 'Run a command or a shell on a server',
    synopsis: ['[FLAG...] DESTINATION [COMMAND...]'],
    details:
      "DESTINATION is [USER@]HOST or ssh://[USER@]HOST[:PORT]. The status is the command's, or 255 if tsh itself " +
      'fails. In a shell, Enter ~ ? lists the escapes, and Enter ~ . ends the connection.',
    examples: [
      ['Open a shell', 'tsh ssh web01'],
      ['Run a command', 'tsh ssh web01 df -h'],
      ['Run a full-screen program through a jump host', 'tsh ssh -t -J gateway db1 top'],
      ['Carry rsync', "rsync -a -e 'tsh ssh' site/ web01:site/"],
    ],
  };
  static operandsComplete: Completes[] = ['host', []];
  static flagsEndAfter = 1;
  static failureStatus = FAILED;

  private log?: (line: string) => void;

  protected override get silent(): boolean {
    return this.quiet;
  }

  async execute(): Promise<number> {
    try {
      return await this.dispatch();
    } catch (error) {
      this.log?.(printable(describeCause(error)));
      throw error;
    }
  }

  private async dispatch(): Promise<number> {
    if (this.showVersion) {
      this.context.stderr.write(`tsh ${version}\n`);
      return 0;
    }
    const systemFlag = this.given.find(({ name }) => SYSTEM_FLAGS.includes(name))?.name;
    if (systemFlag) return this.handOver(systemFlag);
    const [destination] = this.operands;
    if (destination === undefined) throw new UsageError('a destination is needed');
    this.log = this.logFile === undefined ? undefined : openLog(this.logFile);
    const host = await resolveHost(destination, this.login());
    if (this.showConfig) return this.printConfig(host.config);

    const { config } = host;
    if (host.transport === 'openssh') return this.handOver(this.transport ? '--transport openssh' : 'this host');
    const becomesMaster = config.controlPath !== undefined && config.controlMaster !== 'no';
    if (becomesMaster && !this.transport && isInstalled('ssh', this.context.env)) return this.handOver('ControlMaster');
    const plan = this.plan(config);
    if (!config.forkAfterAuthentication) return this.visit(host, plan);
    if (plan.command === undefined && config.sessionType !== 'none') throw new UsageError('-f needs a command, or -N');
    const { inBackground } = await import('./support/background.js');
    return inBackground(this.context, (detach) => this.visit(host, plan, detach));
  }

  private login(): LoginOptions {
    return loggingTo(this.log, { ...this.loginOptions(), sshOptions: this.optionLines() }, this.debugging);
  }

  private plan(config: HostConfig): Plan {
    const typed = this.operands.slice(1).join(' ') || undefined;
    if (typed !== undefined && config.remoteCommand !== undefined) {
      throw new UsageError('a command cannot be given for a host that has a RemoteCommand', {
        hint: 'Add -o RemoteCommand=none.',
      });
    }
    const command = typed ?? config.remoteCommand;
    if (command === undefined && config.sessionType === 'subsystem')
      throw new UsageError("-s needs a subsystem's name");
    const terminal = new LocalTerminal(this.context);
    const messages = messagesAt(config.logLevel, this.debugging, this.log ?? ((line) => terminal.print(line)));
    const forwards = allForwards(typedForwards(this.given, this.context.env), config, this.context.env);
    return { config, command, relayTo: this.relayTarget(), forwards, messages, terminal };
  }

  private relayTarget(): Endpoint | undefined {
    if (this.relay === undefined) return undefined;
    try {
      return parseForward('-L', `0:${this.relay}`, this.context.env).target;
    } catch {
      throw new UsageError(`-W takes HOST:PORT or the path of a socket, not ${quoted(this.relay)}`);
    }
  }

  private async visit(host: ResolvedHost, plan: Plan, detach?: Detach): Promise<number> {
    const connection = await host.connect({ signal: this.signal });
    try {
      // An ssh that tsh drives cannot pass X11 connections back to it.
      if (connection.transport === 'openssh' && plan.config.forwardX11 && this.context.env.DISPLAY) {
        connection.close();
        return await this.handOver('X11 forwarding from this host');
      }
      return statusOf(await new Visit(connection, plan, this.context).run(detach), plan.messages);
    } finally {
      connection.close();
    }
  }

  private async printConfig(config: HostConfig): Promise<number> {
    const { formatConfig } = await import('../core/ssh/config/format.js');
    const kept = typedForwards(this.given, this.context.env).length > 0 && !config.clearAllForwardings;
    const typed = kept && {
      localForward: [...this.local, ...config.localForward],
      remoteForward: [...this.remote, ...config.remoteForward],
      dynamicForward: [...this.dynamic, ...config.dynamicForward],
    };
    this.context.stdout.write(formatConfig({ ...config, ...typed }));
    return 0;
  }

  /** Runs the system's ssh in our place, with the command line as it was typed. `need` is what calls for it. */
  private async handOver(need: string): Promise<number> {
    if (this.transport === 'builtin') throw new UsageError(`${need} needs the system's ssh, not --transport builtin`);
    if (!isInstalled('ssh', this.context.env))
      throw new TshError(`${need} needs the system's ssh, which is not installed`);
    if (this.debugging) this.context.terminal.print(`${this.title}: running the system's ssh, for ${need}`);
    const flags = this.given.flatMap(({ name, value }) =>
      name === '--transport' ? [] : value === undefined ? [name] : [name, value],
    );
    const { runCaptive } = await import('./support/captive.js');
    return runCaptive(`exec ssh ${[...flags, '--', ...this.operands].map(exactShellWord).join(' ')}`, {}, this.context);
  }
}

function statusOf({ code, signal }: ExitStatus, messages: Messages): number {
  if (signal === undefined) return Math.min(code ?? FAILED, FAILED);
  const name = `SIG${signal}`;
  messages.warn(`the remote command was killed by ${printable(name)}`);
  return Object.hasOwn(constants.signals, name) ? signalStatus(name as NodeJS.Signals) : FAILED;
}
