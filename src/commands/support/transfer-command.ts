import { UsageError } from '../../core/base/errors.js';
import { quoted } from '../../core/base/text.js';
import { TUNING_RANGES, type Tuning } from '../../core/files/link.js';
import { DEFAULT_RETRIES, type SftpHost } from '../../core/files/pool.js';
import type { SessionOptions } from '../../core/ssh/connection.js';
import type { Destination } from '../../core/ssh/host.js';
import { PATIENCE } from '../../core/ssh/patience.js';
import { flag, wholeNumber } from './flags.js';
import { LoginCommand, sshFlag } from './login-command.js';

/** What `cp` and `sftp` share: the flags that scp and sftp share, and the way to a server. */
export abstract class TransferCommand extends LoginCommand {
  ipv4 = sshFlag.ipv4();
  ipv6 = sshFlag.ipv6();
  forwardAgent = sshFlag.forwardAgent();
  compress = sshFlag.compress();
  ciphers = sshFlag.ciphers();
  port = sshFlag.port('-P');
  quiet = flag.boolean('-q', 'Show errors only');
  serverProgram = flag.string('-D', 'PROGRAM', 'Talk to this SFTP server program here, with no SSH', {
    completes: 'program',
  });
  sshProgram = flag.string('-S', 'PROGRAM', 'Connect with this program in place of ssh', { completes: 'program' });
  rateLimit = flag.string('-l', 'KBIT', 'Send at most this many Kbit/s');
  sftpOptions = flag.list('-X', 'OPTION', 'Pin nrequests=N, the requests in flight, or buffer=BYTES, their size', {
    completes: ['nrequests=', 'buffer='],
  });
  connections = flag.string('--connections', 'N', 'Use this many connections');
  retryCount = flag.string('--retries', 'N', `Tries in a row to get a lost connection back (${DEFAULT_RETRIES})`);

  protected override get silent(): boolean {
    return this.quiet;
  }

  protected get retries(): number | undefined {
    return this.retryCount === undefined ? undefined : wholeNumber('--retries', this.retryCount, 0);
  }

  /** As in scp, a Kbit is 1,024 bits. */
  protected get bytesPerSecond(): number | undefined {
    return this.rateLimit === undefined ? undefined : wholeNumber('-l', this.rateLimit, 1) * 128;
  }

  protected get tuning(): Tuning {
    const tuning: Tuning = {};
    if (this.connections !== undefined) tuning.connections = pinned('connections', '--connections', this.connections);
    for (const option of this.sftpOptions) {
      const [, key = '', value = ''] = /^([^=]*)=(.*)$/s.exec(option) ?? [];
      if (key.toLowerCase() === 'nrequests') tuning.requests = pinned('requests', '-X nrequests', value);
      else if (key.toLowerCase() === 'buffer') tuning.requestSize = pinned('requestSize', '-X buffer', value);
      else throw new UsageError(`-X takes nrequests=N or buffer=BYTES, not ${quoted(option)}`);
    }
    return tuning;
  }

  protected async hostFor(destination: Destination): Promise<SftpHost> {
    if (this.serverProgram !== undefined) {
      const { programHost } = await import('../../core/files/program-host.js');
      return programHost(destination.host, this.serverCommand(this.serverProgram));
    }
    const { resolveHost } = await import('../../core/ssh/resolve.js');
    const options = { ...this.loginOptions(), sshProgram: this.sshProgram, fallbackOptions: PATIENCE };
    // As in scp, a URI's port wins over -P.
    if (destination.port !== undefined) options.sshOptions?.unshift(`Port=${destination.port}`);
    const host = await resolveHost(destination, options);
    return this.forwardAgent ? withAgent(host) : host;
  }

  /** For Tab: the host as the flags describe it, with nobody asked and no agent lent. */
  unattendedHostFor(destination: Destination): Promise<SftpHost> {
    const spec = { names: [], help: '', sshOption: () => 'BatchMode=yes' };
    this.given = [{ spec, name: '' }, ...this.given];
    this.forwardAgent = false;
    return this.hostFor(destination);
  }

  /** The words that -D stands for. */
  protected serverCommand(program: string): string[] {
    return [program];
  }
}

/** `name` is the flag, for the error. */
export function pinned(setting: keyof Tuning, name: string, text: string): number {
  const { least, most } = TUNING_RANGES[setting];
  return wholeNumber(name, unscaled(text), least, most);
}

/** "1536" for "1.5K", as OpenSSH's scan_scaled(3) reads it. Any other text stays. */
export function unscaled(text: string): string {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([bkm])$/i.exec(text) ?? [];
  return amount ? String(Math.floor(Number(amount) * 1024 ** 'bkm'.indexOf(unit.toLowerCase()))) : text;
}

function withAgent(host: SftpHost): SftpHost {
  const forwarding = (options?: SessionOptions): SessionOptions => ({ ...options, forwardAgent: true });
  return {
    name: host.name,
    id: host.id,
    get repeatable() {
      return host.repeatable;
    },
    async connect(options) {
      const connection = await host.connect(options);
      return {
        closed: connection.closed,
        close: () => connection.close(),
        exec: (command, session) => connection.exec(command, forwarding(session)),
        subsystem: (name, session) => connection.subsystem(name, forwarding(session)),
      };
    },
  };
}
