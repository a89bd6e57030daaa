import { UsageError } from '../../../core/base/errors.js';
import { quoted } from '../../../core/base/text.js';
import { servicePort } from '../../../core/forward/spec.js';
import { filters } from '../../../core/nbd/filters/index.js';
import { cInteger, parseTlsMode, TLS_MODES, type TlsMode } from '../../../core/nbd/params.js';
import type { Log } from '../../../core/nbd/plugin.js';
import { plugins } from '../../../core/nbd/plugins/index.js';
import { DEFAULT_PORT } from '../../../core/nbd/protocol.js';
import type { Address } from '../../../core/nbd/server/listen.js';
import type { ServerSettings } from '../../../core/nbd/server/server.js';
import { defaultCertificateFolders, loadTls } from '../../../core/nbd/server/tls.js';
import { withoutBrackets } from '../../../core/ssh/endpoint.js';
import { TshCommand } from '../command.js';
import { flag, jsonFlag, wholeNumber } from '../flags.js';

const SERVER_FLAG = /^nbdkit\.(backend\.controlpath|backend\.datapath|tls\.log|tls\.session)$/;
const MOST_THREADS = 4096;
const MOST_ACTIVATED = 16;
const FIRST_ACTIVATED = 3;

/** nbdkit's flags, and what they add up to. */
export abstract class NbdkitFlags extends TshCommand {
  ipv4 = flag.boolean('-4,--ipv4-only', 'Listen on IPv4 only');
  ipv6 = flag.boolean('-6,--ipv6-only', 'Listen on IPv6 only');
  debug = flag.list('-D,--debug', 'NAME.FLAG=N', "Set a plugin's, a filter's or the server's debug flag", {
    completes: 'nbd-debug',
  });
  exportName = flag.string('-e,--export,--export-name,--exportname', 'NAME', 'The export that the URI names');
  foreground = flag.boolean('-f,--foreground,--no-fork', 'Stay in the foreground, even with -P');
  group = flag.string('-g,--group', 'GROUP', 'Change to this group once listening');
  ipAddress = flag.string('-i,--ip-addr,--ipaddr', 'ADDRESS', 'Listen here and not on loopback; 0.0.0.0 is everywhere');
  newstyle = flag.boolean('-n,--new-style,--newstyle', 'Use the newstyle handshake, which is the default');
  oldstyle = flag.boolean('-o,--old-style,--oldstyle', 'Use the oldstyle handshake: no export names, no TLS');
  pidFile = flag.string('-P,--pid-file,--pidfile', 'FILE', 'Once listening, write the process id here and detach', {
    completes: 'file',
  });
  port = flag.string('-p,--port', 'PORT', `Listen on this TCP port, not ${DEFAULT_PORT}; 0 picks a free one`);
  readonly = flag.boolean('-r,--read-only,--readonly', 'Refuse writes');
  single = flag.boolean('-s,--single,--stdin', 'Serve one client on standard input and output');
  threads = flag.string('-t,--threads', 'N', 'The most requests of a client at once; 1 answers in order');
  unixSocket = flag.string('-U,--unix', 'SOCKET|-', 'Listen on this Unix socket, or on a private one', {
    completes: 'file',
  });
  user = flag.string('-u,--user', 'USER', 'Change to this user once listening');
  verbose = flag.boolean('-v,--verbose', 'Say what is going on');
  versionWanted = flag.boolean('-V,--version', 'Show the version');
  dumpConfig = flag.boolean('--dump-config', 'Show what this build can do');
  dumpPlugin = flag.boolean('--dump-plugin', 'Show what the plugin can do');
  exitWithParent = flag.boolean('--exit-with-parent', 'Stop when the parent process ends');
  filters = flag.list('--filter', 'FILTER', 'Put a filter before the plugin; the first is nearest the client', {
    completes: 'nbd-filter',
  });
  json = jsonFlag();
  logTo = flag.choice('--log', ['stderr', 'syslog', 'null'], 'Where errors go: stderr, or syslog once detached');
  handshakeMask = flag.string('--mask-handshake', 'MASK', 'Offer only these handshake flags');
  withoutStructuredReplies = flag.boolean('--no-sr,--no-structured-replies', 'Refuse structured replies');
  run = flag.string('--run', 'COMMAND', 'Serve while this runs, with $uri set, and return its status');
  tls = flag.string('--tls', 'off|on|require', 'Refuse, offer or require TLS', { completes: TLS_MODES });
  tlsCertificates = flag.string('--tls-certificates', 'FOLDER', 'Where the certificates are', { completes: 'folder' });
  tlsPsk = flag.string('--tls-psk', 'FILE', 'Use these pre-shared keys and no certificates', { completes: 'file' });
  tlsVerifyPeer = flag.boolean('--tls-verify-peer', "Require a client certificate from the folder's authority");
  selinuxLabel = flag.string('--selinux-label', 'LABEL', 'Not supported', { refused: 'Node cannot label a socket' });
  swap = flag.boolean('--swap', 'Not supported', { refused: 'a garbage-collected server is no safe place for swap' });
  vsock = flag.boolean('--vsock', 'Not supported', { refused: 'Node has no AF_VSOCK' });

  override get debugging(): boolean {
    return this.verbose;
  }

  protected get words(): [string, ...string[]] {
    const [first, ...rest] = this.operands;
    if (first !== undefined) return [first, ...rest];
    throw new UsageError('name a plugin, a file or HOST:PATH');
  }

  protected get unitNames(): string {
    return `Plugins: ${Object.keys(plugins).join(', ')}.\nFilters: ${Object.keys(filters).join(', ')}.`;
  }

  /** Where to listen; undefined with -s. */
  protected address(): Address | undefined {
    const descriptors = this.activatedDescriptors();
    const tcp = this.port !== undefined ? '-p' : this.ipAddress !== undefined && '-i';
    const ways = [descriptors && 'socket activation', this.single && '-s', this.unixSocket !== undefined && '-U', tcp];
    const [way, second] = ways.filter(Boolean);
    const needsAddress = this.run !== undefined && (descriptors || this.single) && '--run';
    const needsOutput = this.single && this.json && '--json';
    const clash = second || needsAddress || needsOutput;
    if (clash) throw new UsageError(`${way} cannot be used with ${clash}`);
    if (descriptors) return { type: 'inherited', descriptors };
    if (this.single) return undefined;
    if (this.unixSocket === '-' || (!way && !Object.hasOwn(plugins, this.words[0]))) return { type: 'private' };
    if (this.unixSocket === '' || this.ipAddress === '')
      throw new UsageError(`${this.unixSocket === '' ? '-U' : '-i'} needs a value`);
    if (this.unixSocket !== undefined) return { type: 'unix', path: this.unixSocket };
    const { port = String(DEFAULT_PORT), ipAddress = 'localhost' } = this;
    const family = this.lastOf('-4', '-6');
    return {
      type: 'tcp',
      host: withoutBrackets(ipAddress),
      port: (/^[a-z]/i.test(port) ? servicePort(port) : undefined) ?? wholeNumber('-p', port, 0, 65_535),
      family: family && (family === '-4' ? 'inet' : 'inet6'),
    };
  }

  /** -D's flags: the server's own, without their prefix, and the plugins' and filters'. */
  protected debugFlags(): { server: Record<string, number>; units: Record<string, number> } {
    const flags = { server: {} as Record<string, number>, units: {} as Record<string, number> };
    for (const setting of this.debug) {
      const [, name, text = ''] = /^([\w-]+\.[\w.-]+)=(.*)$/.exec(setting) ?? [];
      const value = cInteger(text);
      if (!name || Number.isNaN(value)) throw new UsageError(`-D takes NAME.FLAG=N, not ${quoted(setting)}`);
      const own = SERVER_FLAG.exec(name)?.[1];
      if (own) flags.server[own] = value;
      else flags.units[name] = value;
    }
    return flags;
  }

  protected async serverSettings(log: Log): Promise<ServerSettings> {
    const { server: debug } = this.debugFlags();
    const oldstyle = this.lastOf('-o', '-n') === '-o';
    const mode = this.tlsMode();
    if (oldstyle && mode === 'require') throw new UsageError('-o cannot be used with --tls=require');
    if (oldstyle && mode !== 'off' && (mode ?? this.tlsPsk ?? this.tlsCertificates))
      log.warn('TLS is off: -o has none');
    const mask = this.handshakeMask ?? '0xffff';
    const handshakeMask = cInteger(mask);
    if (!(handshakeMask >= 0)) throw new UsageError(`--mask-handshake takes a number, not ${quoted(mask)}`);
    const folderGiven = this.tlsCertificates !== undefined;
    const folders = folderGiven ? [`${this.tlsCertificates}`] : defaultCertificateFolders(this.context.env);
    const choices = { mode, folders, folderGiven, pskFile: this.tlsPsk, verifyPeer: this.tlsVerifyPeer };
    return {
      log,
      oldstyle,
      handshakeMask,
      readonly: this.readonly,
      withoutStructuredReplies: this.withoutStructuredReplies,
      // To nbdkit, 0 means the default.
      mostRequests: wholeNumber('-t', this.threads ?? '0', 0, MOST_THREADS) || undefined,
      tls: oldstyle ? undefined : await loadTls(choices, log),
      traceHandshake: this.verbose && debug['backend.controlpath'] !== 0,
      traceRequests: this.verbose && debug['backend.datapath'] !== 0,
      traceTls: Boolean(debug['tls.session'] || debug['tls.log']),
      traceTlsMessages: this.verbose && Boolean(debug['tls.log']),
    };
  }

  private tlsMode(): TlsMode | undefined {
    if (this.tls === undefined) return undefined;
    const mode = parseTlsMode(this.tls);
    if (!mode) throw new UsageError(`--tls takes one of ${TLS_MODES.join(', ')}, not ${quoted(this.tls)}`);
    return mode;
  }

  private lastOf<const T extends string>(...names: T[]): T | undefined {
    return this.given.map(({ spec }) => spec.names[0] as T).findLast((name) => names.includes(name));
  }

  /** sd_listen_fds(3). The variables are not passed on. */
  private activatedDescriptors(): number[] | undefined {
    const { env } = this.context;
    if (env.LISTEN_FDS === undefined || env.LISTEN_PID !== String(process.pid)) return undefined;
    const length = wholeNumber('LISTEN_FDS', env.LISTEN_FDS, 1, MOST_ACTIVATED);
    for (const name of ['LISTEN_FDS', 'LISTEN_PID', 'LISTEN_FDNAMES']) delete env[name];
    return Array.from({ length }, (_, i) => FIRST_ACTIVATED + i);
  }
}
