import { isatty } from 'node:tty';
import { abortable } from '../../../core/base/async.js';
import { MiB } from '../../../core/base/bytes.js';
import { describeCause, TshError } from '../../../core/base/errors.js';
import { exactShellWord } from '../../../core/base/shell-word.js';
import { printable } from '../../../core/base/text.js';
import { formatCount } from '../../../core/base/units.js';
import type { Forward } from '../../../core/forward/spec.js';
import { type HostConfig, localCommandLine } from '../../../core/ssh/config/config.js';
import type { Connection, Endpoint, ExitStatus, Session, SessionOptions } from '../../../core/ssh/connection.js';
import { connectionClosed } from '../../../core/ssh/failures.js';
import type { X11Forwarding } from '../../../core/ssh/x11.js';
import { attach, drain, feed } from '../../../tui/ssh/attach.js';
import type { LocalTerminal } from '../../../tui/ssh/local-terminal.js';
import type { Detach } from '../background.js';
import type { Surroundings } from '../command.js';
import { EscapeKeys } from './escape-keys.js';
import { SessionForwards } from './forwards.js';
import type { Messages } from './messages.js';

/** About what one TCP connection carries on a long link. With much more, sshd slows down. */
const BULK_WINDOW = 3.5 * MiB;

export interface Plan {
  config: HostConfig;
  /** None for a shell. With SessionType subsystem, its name. */
  command?: string;
  /** -W. */
  relayTo?: Endpoint;
  forwards: Forward[];
  messages: Messages;
  terminal: LocalTerminal;
}

/** All that `tsh ssh` does between logging in and leaving. */
export class Visit {
  private readonly config: HostConfig;
  private readonly messages: Messages;
  private readonly forwards: SessionForwards;
  private x11?: X11Forwarding;

  constructor(
    private readonly connection: Connection,
    private readonly plan: Plan,
    private readonly surroundings: Surroundings,
  ) {
    this.config = plan.config;
    this.messages = plan.messages;
    this.forwards = new SessionForwards(connection, plan.config, plan.messages);
  }

  /** With `detach`, goes into the background once the forwards are up. */
  async run(detach?: Detach): Promise<ExitStatus> {
    const { config, plan } = this;
    try {
      await this.wait(this.forwards.start(plan.forwards, config.exitOnForwardFailure));
      await this.runLocalCommand();
      await detach?.({ keepOutput: true });
      const hasInput = !config.stdinNull && !detach;
      if (plan.relayTo) return await this.relay(plan.relayTo, hasInput);
      if (config.sessionType !== 'none') return await this.runSession(hasInput);
      throw await this.wait(this.connection.closed);
    } finally {
      this.forwards.close();
    }
  }

  private wait<T>(work: Promise<T>): Promise<T> {
    return abortable(work, this.surroundings.interrupts.signal);
  }

  private async runLocalCommand(): Promise<void> {
    const line = localCommandLine(this.config);
    if (line === undefined) return;
    const { runCaptive } = await import('../captive.js');
    const shell = this.surroundings.env.SHELL || '/bin/sh';
    await runCaptive(`exec ${exactShellWord(shell)} -c ${exactShellWord(line)}`, {}, this.surroundings);
  }

  private async relay(target: Endpoint, hasInput: boolean): Promise<ExitStatus> {
    const channel = await this.wait(this.connection.dial(target));
    channel.setReceiveWindow?.(BULK_WINDOW);
    feed(hasInput ? this.surroundings.openStdin() : undefined, channel);
    await this.wait(drain(channel, this.surroundings.stdout));
    return { code: 0 };
  }

  private async runSession(hasInput: boolean): Promise<ExitStatus> {
    const { config, messages, surroundings } = this;
    let terminal = this.wantsTerminal(hasInput) ? this.plan.terminal : undefined;
    const onRefused = (what: 'pty' | 'x11'): void => {
      if (what === 'pty') terminal = undefined;
      messages.warn(`the server refused ${what === 'pty' ? 'a terminal' : 'X11 forwarding'}`);
    };
    this.x11 = await this.prepareX11();
    const options = {
      pty: terminal?.describe(),
      x11: this.x11?.request,
      forwardAgent: !!config.forwardAgent,
      onRefused,
    };
    const session = await this.wait(this.start(options));
    if (config.requestTTY === 'force' && !terminal) throw new TshError('a terminal is required, and there is none');
    if (!terminal) session.setReceiveWindow?.(BULK_WINDOW);

    const stdin = hasInput ? surroundings.openStdin() : undefined;
    const escapes = stdin && terminal && this.escapeKeys(session, terminal);
    if (escapes) feed(stdin, escapes);
    const { signal } = surroundings.interrupts;
    const status = await attach(session, surroundings, { terminal, input: escapes ?? stdin, signal });
    stdin?.unpipe().pause();
    // Else libuv sets the terminal's modes again at exit, which stops a job that is in the background by then.
    if (terminal && stdin?.isTTY) stdin.destroy();
    await this.wait(Promise.race([Promise.all([this.forwards.idle(), this.x11?.idle()]), this.connection.closed]));
    if (terminal) messages.note(`Connection to ${printable(config.hostName)} closed.`);
    return status;
  }

  private start(options: SessionOptions): Promise<Session> {
    const { command } = this.plan;
    if (command === undefined) return this.connection.shell(options);
    return this.connection[this.config.sessionType === 'subsystem' ? 'subsystem' : 'exec'](command, options);
  }

  /** RequestTTY. */
  private wantsTerminal(hasInput: boolean): boolean {
    const { requestTTY } = this.config;
    if (requestTTY === 'force') return true;
    if (requestTTY === 'no' || (requestTTY === 'auto' && this.plan.command !== undefined)) return false;
    if (hasInput && isatty(0)) return true;
    this.messages.note('Pseudo-terminal will not be allocated because stdin is not a terminal.');
    return false;
  }

  private async prepareX11(): Promise<X11Forwarding | undefined> {
    const { env } = this.surroundings;
    if (!this.config.forwardX11) return undefined;
    if (!env.DISPLAY) {
      this.messages.debug('X11 is not forwarded: DISPLAY is not set');
      return undefined;
    }
    const { X11Forwarding } = await import('../../../core/ssh/x11.js');
    return this.wait(
      X11Forwarding.prepare(env.DISPLAY, this.config, env, this.messages.warn).catch((error: unknown) => {
        this.messages.warn(`X11 is not forwarded: ${printable(describeCause(error))}`);
        return undefined;
      }),
    );
  }

  private escapeKeys(session: Session, terminal: LocalTerminal): EscapeKeys | undefined {
    const { connection, config, forwards, surroundings } = this;
    if (config.escapeChar === undefined) return undefined;
    return new EscapeKeys({
      character: config.escapeChar,
      connection,
      session,
      terminal,
      messages: this.messages,
      stderr: surroundings.stderr,
      disconnect: () => session.destroy(connectionClosed(config.name)),
      listForwards: () => [
        ...forwards.list(),
        ...(this.x11 ? [`X11: ${formatCount(this.x11.clients, 'connection')}`] : []),
      ],
      runCommand: config.enableEscapeCommandline ? (line) => forwards.command(line, surroundings.env) : undefined,
    });
  }
}
