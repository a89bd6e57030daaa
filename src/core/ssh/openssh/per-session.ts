import { deferred } from '../../base/async.js';
import { RequestRefusedError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import type {
  AcceptHandler,
  Channel,
  Connection,
  Endpoint,
  RemoteListener,
  Session,
  SessionOptions,
} from '../connection.js';
import { connectionClosed, connectionLost, refusal } from '../failures.js';
import { isAlive, watchMaster } from './control.js';
import type { Launcher } from './launcher.js';
import { MasterForwards } from './master-forwards.js';
import { ProcessSession, SSH_FAILED } from './process-session.js';

const MASTER_GONE = 'its control master has ended';

/**
 * Runs the program once a session, with scp's arguments. That is all that a wrapper script may understand. It is
 * also the only safe way to use somebody's live master (`controlPath`): in proxy mode, OpenSSH 9.2 exits when a
 * client leaves after any refused channel, and would take their other sessions with it.
 */
export class PerSessionConnection implements Connection {
  readonly transport = 'openssh';
  private readonly ending = deferred<Error | undefined>();
  readonly closed = this.ending.promise;
  private readonly name: string;
  private readonly sessions = new Set<Session>();
  private readonly forwards?: MasterForwards;
  private readonly stopWatching?: () => void;
  private lastSubsystem?: Session;
  private failure?: Error;

  constructor(
    private readonly launcher: Launcher,
    private readonly controlPath?: string,
  ) {
    const { name } = launcher.target;
    this.name = name;
    if (!controlPath) return;
    const failure = this.closed.then(() => this.failure as Error);
    this.forwards = new MasterForwards({ name, controlPath, folder: launcher.folder, failure });
    this.stopWatching = watchMaster(controlPath, () => this.lose(MASTER_GONE));
  }

  async exec(command: string, options?: SessionOptions): Promise<Session> {
    return this.start('run a command', [], [command], options);
  }

  async shell(options?: SessionOptions): Promise<Session> {
    return this.start('start a shell', [], [], options);
  }

  async subsystem(name: string, options?: SessionOptions): Promise<Session> {
    const operation = `start subsystem ${quoted(name)}`;
    // A second one would be a login that nobody has counted, and might ask a person again.
    if (!this.controlPath && !this.failure && this.lastSubsystem?.destroyed === false) {
      throw new RequestRefusedError(`${operation} on ${quoted(this.name)}: one is running already`);
    }
    const session = this.start(operation, ['-s'], [name], options);
    this.lastSubsystem = session;
    // ssh does not say that a request was granted, but a subsystem that is spoken to answers.
    const silent = options?.firstBytes && !(await session.answered);
    // A master may close a refused session without a word.
    if (silent && (await session.exited).code === SSH_FAILED) throw refusal(this.name, operation);
    return session;
  }

  async dial(target: Endpoint): Promise<Channel> {
    return this.needForwards().dial(target);
  }

  async listen(endpoint: Endpoint, accept: AcceptHandler): Promise<RemoteListener> {
    return this.needForwards().listen(endpoint, accept);
  }

  close(): void {
    this.ending.resolve(undefined);
    this.end(connectionClosed(this.name));
  }

  private needForwards(): MasterForwards {
    if (this.failure) throw this.failure;
    if (this.forwards) return this.forwards;
    throw new RequestRefusedError(`forward through ${quoted(this.launcher.target.program)}: it runs sessions only`);
  }

  private start(
    operation: string,
    flags: string[],
    command: string[],
    { env = {}, pty, forwardAgent, firstBytes }: SessionOptions = {},
  ): ProcessSession {
    if (this.failure) throw this.failure;
    const options = [
      ...flags,
      '-oControlMaster=no',
      ...(pty ? ['-tt', '-enone'] : []),
      ...(forwardAgent ? [] : ['-a']),
    ];
    // When the master refuses a session, ssh logs in by itself, unless it has no way to.
    if (this.controlPath) options.push('-oProxyCommand=false', `-S${this.controlPath.replaceAll('%', '%%')}`);
    else if (this.launcher.extra) options.push('-oControlPath=none');
    if (Object.keys(env).length > 0) options.push(setEnvOption({ ...this.launcher.target.config.setEnv, ...env }));
    const child = this.launcher.spawn(options, command, pty && { TERM: pty.term });
    const session = new ProcessSession(child, (lines, heard) => this.diagnose(operation, lines, heard));
    this.sessions.add(session.on('close', () => this.sessions.delete(session)));
    if (firstBytes) session.write(firstBytes);
    return session;
  }

  private async diagnose(operation: string, lines: string[], heard: boolean): Promise<Error | undefined> {
    if (!heard && lines.some((line) => /request failed on channel \d+$|Session open refused by peer$/.test(line))) {
      return refusal(this.name, operation);
    }
    if (this.controlPath) {
      if (!(await isAlive(this.controlPath))) this.lose(MASTER_GONE);
    } else if (heard) this.lose(lines.at(-1) ?? 'closed by the server');
    else return this.launcher.failure(...lines);
    return this.failure;
  }

  private lose(why: string): void {
    const error = connectionLost(this.name, why);
    this.ending.resolve(error);
    this.end(error);
  }

  private end(error: Error): void {
    if (this.failure) return;
    this.failure = error;
    this.stopWatching?.();
    for (const session of this.sessions) session.destroy(error);
    this.launcher.close();
  }
}

function setEnvOption(env: Record<string, string>): string {
  const words = Object.entries(env).map((variable) => `"${variable.join('=').replace(/["\\]/g, '\\$&')}"`);
  return `-oSetEnv=${words.join(' ')}`;
}
