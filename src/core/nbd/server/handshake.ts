import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { abortable, ignore } from '../../base/async.js';
import { KiB, toBytes } from '../../base/bytes.js';
import { describeCause, TshError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { formatDuration } from '../../base/units.js';
import type { Layer } from '../device.js';
import type { ClientContext } from '../plugin.js';
import {
  BASE_ALLOCATION,
  field,
  HandshakeFlag,
  Info,
  MAX_PAYLOAD,
  MAX_STRING,
  Magic,
  Option,
  OptionReply,
} from '../protocol.js';
import { readExactly } from '../reader.js';
import type { Stack } from '../stack.js';
import { boundedText, OptionData, OptionError, optionReply } from './option-data.js';
import { type Agreement, ALLOCATION_CONTEXT_ID, exportFlags } from './request.js';
import type { ServerTls } from './tls.js';

const LONGEST_OPTION = 64 * KiB;
const MOST_OPTIONS = 256;
/** A client that lists the exports goes on to ask about each. */
const OPTIONS_PER_EXPORT = 8;
const PATIENCE_MS = 60_000;
const RESERVED_ZEROS = Buffer.alloc(124);
const ANY_BLOCK_SIZE = { minimum: 1, preferred: 4096, maximum: MAX_PAYLOAD };

export interface HandshakeSettings {
  oldstyle?: boolean;
  /** The handshake flags that may be offered. */
  handshakeMask?: number;
  withoutStructuredReplies?: boolean;
  tls?: ServerTls;
  /** How long, in all, a client may keep the handshake waiting. */
  handshakeMs?: number;
  /** Whether each step goes to the debug log. */
  traceHandshake?: boolean;
  traceTls?: boolean;
  /** Has OpenSSL describe its messages on standard error. */
  traceTlsMessages?: boolean;
}

/** The server's side of proto.md's "Handshake". */
export class Handshake {
  private structured = false;
  /** The export for which base:allocation was chosen. */
  private allocationFor?: string;
  private optionsLeft = MOST_OPTIONS;
  private listed = false;
  private waitedMs = 0;
  private disk?: Layer;

  /** `socket` becomes the encrypted one with STARTTLS, and `client` is filled in as it makes its choices. */
  constructor(
    public socket: Duplex,
    readonly client: ClientContext,
    private readonly stack: Stack,
    private readonly settings: HandshakeSettings,
  ) {}

  /** Undefined if the client chose to leave. */
  async run(): Promise<Agreement | undefined> {
    try {
      await (this.settings.oldstyle ? this.oldstyle() : this.newstyle());
    } catch (error) {
      await this.disk?.close().catch(ignore);
      throw error;
    }
    const { disk, structured, allocationFor, client } = this;
    return disk && { disk, structured, allocation: allocationFor === client.exportName };
  }

  private async oldstyle(): Promise<void> {
    const disk = await this.open('');
    const flags = field(4, exportFlags(disk, false));
    await this.send(field(8, Magic.INIT), field(8, Magic.OLDSTYLE), field(8, disk.size), flags, RESERVED_ZEROS);
  }

  private async newstyle(): Promise<void> {
    const offered = (HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES) & (this.settings.handshakeMask ?? ~0);
    await this.send(field(8, Magic.INIT), field(8, Magic.OPTION), field(2, offered));
    const flags = (await this.receive(4)).readUInt32BE();
    if (flags & ~offered)
      throw new TshError('it does not speak NBD, or asks for handshake flags that were not offered');
    while (!this.disk) {
      if (this.optionsLeft-- === 0) throw new TshError('it sent too many options');
      const header = await this.receive(16);
      if (header.readBigUInt64BE() !== Magic.OPTION) throw new TshError('it sent something that is not an NBD option');
      const [option, length] = [header.readUInt32BE(8), header.readUInt32BE(12)];
      if (length > LONGEST_OPTION) throw new TshError(`it sent an option of ${length} bytes`);
      const data = new OptionData(await this.receive(length));
      this.trace(`option ${Object.entries(Option).find(([, number]) => number === option)?.[0] ?? option}`);
      if (option === Option.EXPORT_NAME) return this.exportName(data.string(length), flags);
      if (!(flags & HandshakeFlag.FIXED_NEWSTYLE)) throw new TshError('it sent an option that needs fixed newstyle');
      if (option === Option.ABORT) return this.send(optionReply(option, OptionReply.ACK)).catch(ignore);
      try {
        await this.answer(option, data);
      } catch (error) {
        if (!(error instanceof OptionError)) throw error;
        this.trace(`refused: ${error.message}`);
        await this.send(optionReply(option, error.reply, boundedText(error.message)));
      }
    }
  }

  private get lacksTls(): boolean {
    return this.settings.tls?.required === true && !this.client.tls;
  }

  /** This option has no error reply: all that the server can do is to hang up. */
  private async exportName(name: string, clientFlags: number): Promise<void> {
    if (this.lacksTls) throw new TshError('it did not use TLS, which is required');
    const disk = await this.open(name);
    const padding = clientFlags & HandshakeFlag.NO_ZEROES ? [] : [RESERVED_ZEROS];
    await this.send(field(8, disk.size), field(2, exportFlags(disk, this.structured)), ...padding);
  }

  private async answer(option: number, data: OptionData): Promise<void> {
    if (option === Option.STARTTLS) return this.startTls(data);
    if (this.lacksTls) throw new OptionError(OptionReply.ERR_TLS_REQD, 'TLS is required');
    let replies: Buffer[] = [];
    if (option === Option.LIST) replies = await this.list(data);
    else if (option === Option.INFO || option === Option.GO) replies = await this.info(option, data);
    else if (option === Option.STRUCTURED_REPLY) this.agreeOnStructure(data);
    else if (option === Option.LIST_META_CONTEXT || option === Option.SET_META_CONTEXT) {
      replies = this.metaContexts(option, data);
    } else throw new OptionError(OptionReply.ERR_UNSUP, 'unknown option');
    await this.send(Buffer.concat(replies), optionReply(option, OptionReply.ACK));
  }

  private async startTls(data: OptionData): Promise<void> {
    const { tls, traceTls, traceTlsMessages } = this.settings;
    data.end();
    if (!tls) throw new OptionError(OptionReply.ERR_POLICY, 'TLS is off');
    if (this.client.tls) throw new OptionError(OptionReply.ERR_INVALID, 'TLS is on already');
    if (this.socket.readableLength > 0) throw new TshError('it sent plain text after asking for TLS');
    await this.send(optionReply(Option.STARTTLS, OptionReply.ACK));
    const secure = await this.patiently(tls.upgrade(this.socket, traceTlsMessages));
    this.socket = secure.on('error', ignore);
    // Anybody on the way could have sent the earlier options.
    this.structured = false;
    this.allocationFor = undefined;
    this.client.tls = true;
    if (traceTls) this.client.log.debug(describeSession(secure));
  }

  private agreeOnStructure(data: OptionData): void {
    data.end();
    if (this.settings.withoutStructuredReplies) throw new OptionError(OptionReply.ERR_UNSUP, 'turned off');
    if (this.structured) throw new OptionError(OptionReply.ERR_INVALID, 'structured replies are on already');
    this.structured = true;
  }

  private async list(data: OptionData): Promise<Buffer[]> {
    data.end();
    const exports = await this.stack.listExports({ ...this.client, exportName: '' }).catch((error) => {
      this.client.log.error(`list exports: ${describeCause(error)}`);
      throw new OptionError(OptionReply.ERR_PLATFORM, "the exports cannot be listed: see the server's log");
    });
    if (!this.listed) this.optionsLeft += OPTIONS_PER_EXPORT * exports.length;
    this.listed = true;
    return exports.flatMap(({ name, description = '' }) => {
      const bytes = toBytes(name);
      if (bytes.length > MAX_STRING || bytes.includes(0)) return [];
      return optionReply(Option.LIST, OptionReply.SERVER, field(4, bytes.length), bytes, boundedText(description));
    });
  }

  private async info(option: number, data: OptionData): Promise<Buffer[]> {
    const name = data.string();
    const wanted = data.list(data.uint16(), () => data.uint16());
    data.end();
    const disk = await this.open(name).catch((error) => {
      this.client.log[this.client.signal.aborted ? 'debug' : 'error'](describeCause(error));
      throw new OptionError(OptionReply.ERR_UNKNOWN, "the export cannot be opened: see the server's log");
    });
    const replies: Buffer[] = [];
    const add = (info: number, ...parts: Buffer[]): void => {
      if (info !== Info.EXPORT && !wanted.includes(info)) return;
      replies.push(optionReply(option, OptionReply.INFO, field(2, info), ...parts));
    };
    const { minimum, preferred, maximum } = disk.blockSize ?? ANY_BLOCK_SIZE;
    const sizes = [minimum, preferred, maximum].map((size) => field(4, Math.min(size, MAX_PAYLOAD)));
    add(Info.EXPORT, field(8, disk.size), field(2, exportFlags(disk, this.structured)));
    if (wanted.includes(Info.NAME)) add(Info.NAME, boundedText(name || (await this.stack.defaultExport(this.client))));
    if (disk.description) add(Info.DESCRIPTION, boundedText(disk.description));
    add(Info.BLOCK_SIZE, ...sizes);
    if (option === Option.INFO) {
      this.disk = undefined;
      await disk.close();
    }
    return replies;
  }

  private metaContexts(option: number, data: OptionData): Buffer[] {
    const choosing = option === Option.SET_META_CONTEXT;
    if (choosing) this.allocationFor = undefined;
    const name = data.string();
    const queries = data.list(data.uint32(), () => data.string());
    data.end();
    if (choosing && !this.structured)
      throw new OptionError(OptionReply.ERR_INVALID, 'structured replies must come first');
    const listsAll = !choosing && (queries.length === 0 || queries.includes('base:'));
    if (!listsAll && !queries.includes(BASE_ALLOCATION)) return [];
    if (choosing) this.allocationFor = name;
    const id = field(4, choosing ? ALLOCATION_CONTEXT_ID : 0);
    return [optionReply(option, OptionReply.META_CONTEXT, id, Buffer.from(BASE_ALLOCATION))];
  }

  private async open(name: string): Promise<Layer> {
    this.client.exportName = name;
    try {
      this.disk = await this.stack.open({ ...this.client });
    } catch (cause) {
      throw new TshError(`open export ${quoted(name)}: ${describeCause(cause)}`, { cause });
    }
    this.trace(`opened export ${quoted(name)}: ${this.disk.size} bytes${this.disk.write ? '' : ', read-only'}`);
    return this.disk;
  }

  private receive(length: number): Promise<Buffer> {
    return this.patiently(readExactly(this.socket, length));
  }

  private send(...parts: Buffer[]): Promise<void> {
    const bytes = Buffer.concat(parts);
    return this.patiently(
      new Promise((sent, fail) => this.socket.write(bytes, (error) => (error ? fail(error) : sent()))),
    );
  }

  /** Only time spent waiting for the client counts against it, not that of a slow source. */
  private async patiently<T>(waiting: Promise<T>): Promise<T> {
    const { handshakeMs = PATIENCE_MS } = this.settings;
    const began = performance.now();
    const limit = new AbortController();
    const giveUp = (): void => limit.abort(new TshError(`its handshake took more than ${formatDuration(handshakeMs)}`));
    const timer = setTimeout(giveUp, Math.max(0, handshakeMs - this.waitedMs));
    try {
      return await abortable(waiting, limit.signal);
    } finally {
      clearTimeout(timer);
      this.waitedMs += performance.now() - began;
    }
  }

  private trace(text: string): void {
    if (this.settings.traceHandshake) this.client.log.debug(text);
  }
}

function describeSession(socket: TLSSocket): string {
  const subject = socket.getPeerX509Certificate()?.subject.replaceAll('\n', ', ');
  const peer = subject ? `client certificate ${subject}` : 'no client certificate';
  return `TLS session: ${socket.getProtocol()}, ${socket.getCipher().standardName}, ${peer}`;
}
