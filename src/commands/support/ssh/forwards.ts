import { describeCause, TshError } from '../../../core/base/errors.js';
import { printable } from '../../../core/base/text.js';
import { formatCount } from '../../../core/base/units.js';
import type { TunnelInfo } from '../../../core/forward/events.js';
import {
  type Forward,
  type ForwardFlag,
  formatAddress,
  formatForward,
  parseForward,
  wantsFreePort,
} from '../../../core/forward/spec.js';
import type { Tunnels } from '../../../core/forward/tunnels.js';
import type { HostConfig } from '../../../core/ssh/config/config.js';
import type { Connection } from '../../../core/ssh/connection.js';
import { eventText } from '../../../tui/forward/messages.js';
import type { Messages } from './messages.js';

const COMMANDS = `Commands:
  -L SPEC, -R SPEC, -D [BIND:]PORT   add a forward
  -KL, -KR, -KD [BIND:]PORT          cancel one`;

/** The port forwards beside a session. Their engine is loaded only when there is one. */
export class SessionForwards {
  private tunnels?: Tunnels;

  constructor(
    private readonly connection: Connection,
    private readonly config: HostConfig,
    private readonly messages: Messages,
  ) {}

  /** As in ssh, one that cannot listen is only a warning, unless ExitOnForwardFailure is set. */
  async start(forwards: Forward[], mustListen: boolean): Promise<void> {
    if (forwards.length === 0) return;
    await this.engine();
    const warn = (error: unknown): void => {
      if (mustListen || !(error instanceof TshError)) throw error;
      this.messages.warn(error.message);
    };
    await Promise.all(forwards.map((forward) => this.add(forward).catch(warn)));
  }

  /** Runs a line typed after ~C, and returns the answer. */
  async command(line: string, env: NodeJS.ProcessEnv): Promise<string> {
    const [, cancel, letter, spec = ''] = /^-?(K?)([LRD])\s*(\S.*)$/.exec(line.trim()) ?? [];
    if (!letter) return line.trim() && COMMANDS;
    const flag = `-${letter}` as ForwardFlag;
    try {
      if (!cancel) return await this.add(parseForward(flag, spec, env)).then(() => 'Forwarding port.');
      const found = this.tunnels?.cancel({ flag, listen: parseForward('-D', spec, env).listen });
      return found ? 'Canceled forwarding.' : 'Unknown port forwarding.';
    } catch (error) {
      return printable(describeCause(error));
    }
  }

  /** A line for each forward. */
  list(): string[] {
    return (this.tunnels?.snapshot() ?? []).map(
      (tunnel) => `${formatForward(tunnel)}: ${formatCount(tunnel.clients.length, 'connection')}`,
    );
  }

  async idle(): Promise<void> {
    await this.tunnels?.idle();
  }

  close(): void {
    this.tunnels?.close();
  }

  private async add(forward: Forward): Promise<void> {
    const { listen, target } = await (await this.engine()).add(forward);
    if (!wantsFreePort(forward) || !('port' in listen)) return;
    // Scripts look for these words of ssh's.
    const side = forward.flag === '-R' ? 'remote' : 'local';
    this.messages.note(
      `Allocated port ${listen.port} for ${side} forward to ${target ? formatAddress(target) : 'socks:0'}`,
    );
  }

  private async engine(): Promise<Tunnels> {
    if (this.tunnels) return this.tunnels;
    const { Tunnels } = await import('../../../core/forward/tunnels.js');
    const known = new Map<number, TunnelInfo>();
    this.tunnels = new Tunnels({
      settings: this.config,
      onEvent: (event) => {
        if (event.type === 'listening') known.set(event.tunnel, event);
        if (event.type === 'failure') this.messages.warn(event.error);
        else this.messages.debug(eventText(event, known));
      },
    });
    this.tunnels.attach(this.connection);
    return this.tunnels;
  }
}
