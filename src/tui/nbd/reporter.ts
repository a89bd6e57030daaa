import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { ignore } from '../../core/base/async.js';
import { describeCause } from '../../core/base/errors.js';
import { printable } from '../../core/base/text.js';
import { loadNative } from '../../core/nbd/native.js';
import type { Log, Peer } from '../../core/nbd/plugin.js';
import type { Activity } from '../../core/nbd/server/activity.js';
import type { ServerEvent } from '../../core/nbd/server/server.js';
import type { Endpoint } from '../../core/ssh/connection.js';
import type { LoginEvent } from '../../core/ssh/host.js';
import { writeEvent } from '../json.js';
import type { Terminal } from '../terminal.js';

const DAEMON_FACILITY = 3 << 3;
const SEVERITY = { error: 3, warning: 4 };
/** A client can cause errors far faster than anybody reads them, and unread output is held in memory. */
const MOST_UNREAD = 1 << 20;

type Level = keyof typeof SEVERITY;

export interface ReporterOptions {
  title: string;
  terminal: Terminal;
  verbose: boolean;
  /** Where --json events go. */
  events?: NodeJS.WriteStream;
}

/** The server's log and its --json events. As in nbdkit, debug messages always go to standard error. */
export class Reporter {
  private readonly began = performance.now();
  private write: (level: Level, text: string) => void = (level, text) => {
    if (!this.options.events) this.print(level, text);
  };

  readonly log: Log = {
    error: (text) => this.report('error', text),
    warn: (text) => this.report('warning', text),
    debug: (text) => this.options.verbose && this.print('debug', text),
  };

  constructor(private readonly options: ReporterOptions) {}

  async logTo(place: 'stderr' | 'syslog' | 'null'): Promise<void> {
    if (place === 'stderr') this.write = (level, text) => this.print(level, text);
    else this.write = place === 'null' ? ignore : await openSyslog(this.log);
  }

  login({ type, host, text }: LoginEvent): void {
    if (type === 'banner' || type === 'instruction') this.options.terminal.print(text.trimEnd());
    else this.log[type === 'debug' ? 'debug' : 'warn'](`${host}: ${text}`);
  }

  listening(uri: string | undefined, endpoint: Endpoint | undefined): void {
    this.event('listening', { uri, listen: endpoint, pid: process.pid });
  }

  client({ type, client }: ServerEvent): void {
    const { id, peer, exportName, tls, diskSize, bytesRead, bytesWritten } = client;
    const opened = { peer: peerFields(peer), export: exportName, size: diskSize, tls };
    this.event(type, { client: id, ...(type === 'open' ? opened : { bytesRead, bytesWritten }) });
  }

  stopped({ connections, requests, errors, bytesRead, bytesWritten }: Activity): void {
    const elapsedMs = Math.round(performance.now() - this.began);
    this.event('summary', { clients: connections, requests, failures: errors, bytesRead, bytesWritten, elapsedMs });
  }

  private report(level: Level, message: string): void {
    this.event(level === 'error' ? 'failure' : level, { message });
    this.write(level, message);
  }

  private event(name: string, fields: object): void {
    const { events } = this.options;
    if (events && events.writableLength < MOST_UNREAD) writeEvent(events, name, fields);
  }

  private print(level: Level | 'debug', text: string): void {
    const { terminal, title } = this.options;
    if (terminal.stderr.writableLength < MOST_UNREAD) terminal.print(`${title}: ${level}: ${printable(text)}`);
  }
}

function peerFields(peer: Peer): object | undefined {
  if (peer.family === 'none') return undefined;
  return peer.family === 'unix'
    ? { pid: peer.pid, uid: peer.uid, gid: peer.gid }
    : { host: peer.address, port: peer.port };
}

/** syslog(3), or else logger(1): Node cannot write to a datagram socket in the file system. */
async function openSyslog(log: Log): Promise<(level: Level, text: string) => void> {
  const native = await loadNative();
  if (native) return (level, text) => native.syslog(DAEMON_FACILITY | SEVERITY[level], printable(text));
  const logger = spawn('logger', ['-t', 'tsh', '-p', 'daemon.err'], { stdio: ['pipe', 'ignore', 'ignore'] });
  const stdin = logger.stdin.on('error', ignore);
  await once(logger, 'spawn').catch((error) =>
    log.warn(`nothing will reach syslog: run logger: ${describeCause(error)}`),
  );
  return (level, text) => stdin.writableLength < MOST_UNREAD && stdin.write(`${level}: ${printable(text)}\n`);
}
