import { abortable } from '../base/async.js';
import { LoginError } from '../base/errors.js';
import { printable, quoted } from '../base/text.js';
import type { HostConfig } from './config/config.js';
import { loadConfig } from './config/load.js';
import { expand, expandCommand } from './config/tokens.js';
import type { Connection } from './connection.js';
import { parseDestination, parseJumpHosts } from './destination.js';
import type {
  ConnectOptions,
  Destination,
  Host,
  LoginEvent,
  LoginOptions,
  OpenSshTarget,
  ResolvedHost,
} from './host.js';
import { type Attempt, NeedsOpenSsh, type Trail } from './login/attempt.js';
import { Recall, type RecallingPrompter } from './login/recall.js';
import { refusingPrompter } from './prompter.js';
import { hasLiveMaster, isInstalled, unsupportedSetting } from './transport-choice.js';

export { parseDestination };

const HOST_KEY_CHECKING = { strict: 'yes', ask: 'ask', 'accept-new': 'accept-new' };
const MOST_JUMPS = 16;
const MOST_REMEMBERED_MESSAGES = 32;

/** Reads the config for a destination. Nothing is connected yet. */
export async function resolveHost(
  destination: Destination | string,
  options: LoginOptions = {},
): Promise<ResolvedHost> {
  const { hostKeyPolicy, sshOptions = [] } = options;
  if (typeof hostKeyPolicy !== 'string') return resolveHop(destination, options, 0);
  const checking = `StrictHostKeyChecking=${HOST_KEY_CHECKING[hostKeyPolicy]}`;
  return resolveHop(destination, { ...options, sshOptions: [checking, ...sshOptions] }, 0);
}

async function resolveHop(given: Destination | string, options: LoginOptions, depth: number): Promise<ResolvedHost> {
  const destination = typeof given === 'string' ? parseDestination(given) : given;
  const config = await loadConfig(destination, options);
  const host = new ConfiguredHost(destination, config, options, await resolveJump(config, options, depth));
  await host.chooseTransport();
  return host;
}

/** As in ssh, the last hop is reached through the ones before it, and of the command line only -F applies to it. */
async function resolveJump(config: HostConfig, options: LoginOptions, depth: number): Promise<Host | undefined> {
  if (!config.proxyJump) return undefined;
  if (depth >= MOST_JUMPS) {
    throw new LoginError(
      `connect to ${quoted(config.name)}: its ProxyJump leads in a circle, or through more than ${MOST_JUMPS} hosts`,
      {
        hint: 'Give the jump host "ProxyJump none", above the line that applies to all hosts.',
      },
    );
  }
  const hops = expand(config.proxyJump, config.tokens).split(',');
  const [last] = parseJumpHosts(hops.pop() ?? '');
  const sshOptions = [
    ...(hops.length > 0 ? [`ProxyJump=${hops.join()}`] : []),
    ...(config.batchMode ? ['BatchMode=yes'] : []),
  ];
  return last && resolveHop(last, { ...options, identityFiles: [], sshOptions, hostKeyPolicy: undefined }, depth + 1);
}

class ConfiguredHost implements ResolvedHost {
  readonly name: string;
  readonly id: string;
  private readonly env: NodeJS.ProcessEnv;
  private readonly recall = new Recall();
  private readonly trail: Trail = { steps: [] };
  private readonly chosen?: Connection['transport'];
  private readonly judgeHostKey: Attempt['judgeHostKey'];
  /** What this host has been found to need of the system's ssh. */
  private need?: string;
  private masterIsLive = false;
  private readonly reported = new Set<string>();

  constructor(
    private readonly destination: Destination,
    readonly config: HostConfig,
    private readonly options: LoginOptions,
    private readonly jump: Host | undefined,
  ) {
    this.name = config.name;
    this.id = `${config.user}@${config.hostName}:${config.port}`;
    this.env = options.env ?? process.env;
    this.chosen = options.transport ?? (options.sshProgram === undefined ? undefined : 'openssh');
    // The system's ssh cannot be made to ask a function.
    this.judgeHostKey = typeof options.hostKeyPolicy === 'function' ? options.hostKeyPolicy : undefined;
    if (this.judgeHostKey) this.chosen = 'builtin';
    this.need = unsupportedSetting(config);
  }

  get repeatable(): boolean {
    return this.recall.repeatable && (this.transport === 'openssh' || (this.jump?.repeatable ?? true));
  }

  get transport(): Connection['transport'] {
    return this.chosen ?? (this.masterIsLive || (this.need && this.mayHandOver) ? 'openssh' : 'builtin');
  }

  get openSsh(): OpenSshTarget {
    const { name, config, env, options, destination } = this;
    // An older ssh would put the names into the command unchecked.
    if (config.proxyCommand) expandCommand(config.proxyCommand, config.tokens);
    const unset = (option: string): boolean => config.fallbacksUsed.includes(option);
    const args = [
      ...(options.configFile === undefined ? [] : ['-F', options.configFile]),
      ...(options.identityFiles ?? []).flatMap((file) => ['-i', file]),
      ...[...(options.sshOptions ?? []), ...(options.fallbackOptions ?? []).filter(unset)].flatMap((o) => ['-o', o]),
      ...(destination.user === undefined ? [] : ['-l', destination.user]),
      ...(destination.port === undefined ? [] : ['-p', String(destination.port)]),
    ];
    const prompter = options.prompter ?? refusingPrompter;
    return { name, config, env, args, prompter, program: options.sshProgram ?? 'ssh', report: this.reporter(false) };
  }

  async chooseTransport(): Promise<void> {
    this.masterIsLive = !this.chosen && (await hasLiveMaster(this.config));
  }

  async connect(options: ConnectOptions = {}): Promise<Connection> {
    const { extra = false, signal } = options;
    signal?.throwIfAborted();
    if (!extra) await this.chooseTransport();
    const person = (!extra && !this.config.batchMode && this.options.prompter) || refusingPrompter;
    return this.recall.during(person, signal, async (prompter) => {
      if (extra && !this.repeatable) throw new LoginError(`log in to ${quoted(this.name)} again: that needs a person`);
      try {
        if (this.transport === 'builtin') return await this.connectBuiltin(prompter, extra, signal);
      } catch (error) {
        if (!(error instanceof NeedsOpenSsh && this.mayHandOver)) throw error;
        this.need = error.feature;
      }
      const why = this.masterIsLive ? 'a ControlMaster is running' : `the built-in transport lacks ${this.need}`;
      const report = this.reporter(extra);
      report('debug', `using the system's ssh: ${this.chosen ? 'it was asked for' : why}`);
      const { connectOpenSsh } = await import('./openssh/connection.js');
      return connectOpenSsh({ ...this.openSsh, prompter, report }, options);
    });
  }

  private get mayHandOver(): boolean {
    return this.chosen === undefined && isInstalled('ssh', this.env);
  }

  private async connectBuiltin(prompter: RecallingPrompter, extra: boolean, stop?: AbortSignal): Promise<Connection> {
    const { name, config, env, trail, mayHandOver, judgeHostKey } = this;
    if (this.need) throw new NeedsOpenSsh(name, this.need);
    const { logIn } = await import('./login/login.js');
    const attemptWith = (signal: AbortSignal): Attempt => ({
      ...{ config, env, extra, mayHandOver, trail, signal, judgeHostKey },
      fromProgram: this.options.fromProgram === true,
      person: this.options.prompter ?? this,
      ask: (prompt) => abortable(prompter.ask({ ...prompt, host: printable(name) }, signal), signal),
      neededPerson: prompter.neededPerson,
      report: this.reporter(extra),
    });
    return logIn(attemptWith, this.jump, stop);
  }

  /** LogLevel hides and shows what it does in ssh. A banner or a warning is not repeated at a later login. */
  private reporter(extra: boolean): OpenSshTarget['report'] {
    const { logLevel } = this.config;
    const silenced: LoginEvent['type'][] = [];
    if (extra) silenced.push('instruction');
    if (extra || ['SILENT', 'FATAL', 'ERROR'].includes(logLevel)) silenced.push('banner', 'notice');
    if (extra || ['SILENT', 'FATAL'].includes(logLevel)) silenced.push('warning');
    return (type, text) => {
      if (silenced.includes(type) || this.reported.has(text)) return;
      if ((type === 'banner' || type === 'warning') && this.reported.size < MOST_REMEMBERED_MESSAGES)
        this.reported.add(text);
      const wanted = type === 'debug' && !extra && logLevel.startsWith('DEBUG');
      this.options.onEvent?.({ type: wanted ? 'notice' : type, host: printable(this.name), text });
    };
  }
}
