import { abortable, deferred, ignore } from '../core/base/async.js';
import { InterruptedError, TshError, UsageError } from '../core/base/errors.js';
import { quoted } from '../core/base/text.js';
import { impliedDestination } from '../core/forward/destination.js';
import type { TunnelInfo } from '../core/forward/events.js';
import { FORWARD_DEFAULTS, Forwarder } from '../core/forward/forwarder.js';
import { allForwards, type Forward, wantsFreePort } from '../core/forward/spec.js';
import { parseDestination } from '../core/ssh/destination.js';
import type { Destination, Host } from '../core/ssh/host.js';
import { resolveHost } from '../core/ssh/resolve.js';
import type { Level } from '../tui/forward/messages.js';
import { ForwardReporter } from '../tui/forward/reporter.js';
import { type Detach, inBackground, writePidFile } from './support/background.js';
import { runCaptive } from './support/captive.js';
import type { Manual } from './support/command.js';
import { type Completes, flag, jsonFlag } from './support/flags.js';
import { forwardFlag, typedForwards } from './support/forward-flags.js';
import { loggingTo, openLog } from './support/log-file.js';
import { LoginCommand, sshFlag } from './support/login-command.js';

const NO_SESSION = { refused: 'tsh forward starts no session; use tsh ssh' };

export default class ForwardCommand extends LoginCommand {
  static manual: Manual = {
    summary: 'Forward ports through SSH, and keep them up',
    synopsis: ['[FLAG...] (-L|-R|-D SPEC)... [DESTINATION]', '[FLAG...] DESTINATION'],
    details: [
      'A SPEC is [BIND:]PORT:HOST:HOSTPORT, or [BIND:]PORT for a SOCKS proxy. The path of a Unix socket may stand ' +
        "for either end, and port 0 picks a free one. The config's forwards apply too.",
      'Without a DESTINATION, tsh logs in to the HOST of -L and reaches its own port.',
    ].join('\n'),
    examples: [
      ['Reach a mail server behind a gateway', 'tsh forward -L 5555:imap:143 gateway'],
      ['Offer a local web server on a remote port', 'tsh forward -R 8080:localhost:3000 public'],
      ['Run a SOCKS proxy in the background', 'tsh forward -f --pidfile proxy.pid -D 1080 gateway'],
      ['Keep a tunnel for one command', `tsh forward -L 0:db:5432 --run 'psql -h localhost -p "$TSH_PORT"'`],
    ],
  };
  static operandsComplete: Completes[] = ['host', []];

  local = forwardFlag.local();
  remote = forwardFlag.remote();
  dynamic = forwardFlag.dynamic();
  gateway = sshFlag.gatewayPorts();
  background = flag.boolean('-f', 'Go into the background once the tunnels are up');
  pidFile = flag.string('--pidfile', 'FILE', 'Write the process id here once the tunnels are up', {
    completes: 'file',
  });
  command = flag.string('--run', 'COMMAND', 'Run this once the tunnels are up, and end with it');
  json = jsonFlag();
  quiet = flag.boolean('-q', 'Show errors only');
  logFile = sshFlag.logFile();

  ipv4 = sshFlag.ipv4();
  ipv6 = sshFlag.ipv6();
  compress = sshFlag.compress();
  ciphers = sshFlag.ciphers();
  port = sshFlag.port('-p');
  user = sshFlag.user();
  macs = sshFlag.macs();
  bindAddress = sshFlag.bindAddress();
  bindInterface = sshFlag.bindInterface();
  pkcs11Provider = sshFlag.pkcs11Provider();
  implied = flag.boolean('-N,-n,-T,-a,-x', 'No command, input, terminal, agent or X11: always so');
  session = flag.boolean('-A,-X,-Y,-t,-s', 'Not supported: use tsh ssh', NO_SESSION);
  monitor = flag.boolean('-M', 'Not supported', {
    refused: 'keepalives watch the link, with no monitor port or master',
  });

  protected override get silent(): boolean {
    return this.quiet;
  }

  async execute(): Promise<number> {
    if (this.background && this.command !== undefined) throw new UsageError('-f and --run cannot be used together');
    const log = this.logFile === undefined ? undefined : openLog(this.logFile);
    const { terminal, stdout, env } = this.context;
    const json = this.json ? stdout : undefined;
    const reporter = new ForwardReporter({ title: this.title, terminal, levels: this.levels(), json, log });
    try {
      const { destination, typed } = this.readOperands();
      const host = await this.resolve(destination, log);
      const forwards = allForwards(typed, host.config, env);
      if (forwards.length === 0) {
        const why = host.config.clearAllForwardings
          ? 'ClearAllForwardings is set'
          : 'no -L, -R or -D, and none in the config';
        throw new UsageError(`nothing to forward to ${quoted(host.name)}: ${why}`);
      }
      const serve = (detach?: Detach): Promise<number> => {
        const forwarder = new Forwarder(host, forwards, { settings: host.config, onEvent: reporter.report });
        return this.serve(forwarder, forwards, reporter, detach);
      };
      const detaching = this.command === undefined && (this.background || host.config.forkAfterAuthentication);
      return await (detaching ? inBackground(this.context, serve) : serve());
    } catch (error) {
      if (!(error instanceof InterruptedError)) reporter.fail(error);
      throw error;
    }
  }

  private readOperands(): { destination: Destination; typed: Forward[] } {
    const typed = typedForwards(this.given, this.context.env);
    const [operand, extra] = this.operands;
    if (extra !== undefined) {
      throw new UsageError(`unexpected ${quoted(extra)} after the destination`, {
        hint: 'A local command goes in --run, and a remote one to tsh ssh.',
      });
    }
    return operand === undefined ? impliedDestination(typed) : { destination: parseDestination(operand), typed };
  }

  private async resolve(destination: Destination, log: ((line: string) => void) | undefined): Promise<Host> {
    const login = loggingTo(log, { ...this.loginOptions(), fallbackOptions: FORWARD_DEFAULTS }, this.debugging);
    const host = await resolveHost(destination, login);
    if (host.config.strictHostKeyChecking !== 'no') return host;
    // "no" lets a login past a changed key but forwards nothing, which would leave dead tunnels that look up.
    const sshOptions = ['StrictHostKeyChecking=accept-new', ...(login.sshOptions ?? [])];
    return resolveHost(destination, { ...login, sshOptions });
  }

  private levels(): Level[] {
    if (this.debugging) return ['problem', 'news', 'detail'];
    if (this.logFile !== undefined) return this.quiet ? ['problem'] : ['problem', 'news'];
    if (this.json) return [];
    return this.quiet || this.command !== undefined ? ['problem'] : ['problem', 'news'];
  }

  private async serve(
    forwarder: Forwarder,
    forwards: Forward[],
    reporter: ForwardReporter,
    detach?: Detach,
  ): Promise<number> {
    let removePidFile: (() => void) | undefined;
    try {
      const tunnels = await forwarder.start(this.signal, () => {
        if (this.pidFile !== undefined) removePidFile = writePidFile(this.pidFile);
      });
      if (this.command !== undefined) return await this.runCommand(this.command, forwarder, tunnels);
      const quit = deferred();
      forwarder.keepUp().catch(quit.reject);
      const watching = !detach && !this.json && !this.quiet && this.context.terminal.live;
      this.printPickedPorts(tunnels.filter((_, i) => wantsFreePort(forwards[i] as Forward)));
      const settling = watching ? reporter.show(forwarder, quit.resolve) : detach?.();
      await abortable(Promise.all([settling, quit.promise]), this.signal);
      return 0;
    } finally {
      reporter.close();
      forwarder.close();
      removePidFile?.();
    }
  }

  /** For `port=$(tsh forward -f -L 0:...)`. On a terminal, the messages have told already. */
  private printPickedPorts(tunnels: TunnelInfo[]): void {
    const { stdout } = this.context;
    if (this.json || (stdout.isTTY && !this.quiet && this.logFile === undefined)) return;
    for (const { listen } of tunnels) if ('port' in listen) stdout.write(`${listen.port}\n`);
  }

  private async runCommand(command: string, forwarder: Forwarder, tunnels: TunnelInfo[]): Promise<number> {
    const failure = new AbortController();
    forwarder.keepUp().catch((error) => failure.abort(error));
    const status = await runCaptive(command, variablesFor(tunnels), this.context, failure.signal);
    failure.signal.throwIfAborted();
    const drained = await forwarder.drain(this.signal).catch(ignore);
    if (drained === false && status === 0) {
      throw new TshError('--run: gave up on data that the command had sent and the far side did not take');
    }
    return status;
  }
}

/** TSH_PORT_1 or TSH_SOCKET_1 and so on by the tunnel's number, and the first of each kind without one. */
function variablesFor(tunnels: TunnelInfo[]): Record<string, string> {
  const variables: Record<string, string> = {};
  for (const { tunnel, listen } of tunnels) {
    const [name, value] = 'port' in listen ? ['TSH_PORT', String(listen.port)] : ['TSH_SOCKET', listen.path];
    variables[name] ??= value;
    variables[`${name}_${tunnel}`] = value;
  }
  return variables;
}
