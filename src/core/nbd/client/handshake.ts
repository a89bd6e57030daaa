import { fromBytes, toBytes } from '../../base/bytes.js';
import { printable, quoted } from '../../base/text.js';
import type { BlockSize } from '../device.js';
import type { Export } from '../plugin.js';
import {
  BASE_ALLOCATION,
  field,
  HandshakeFlag,
  Info,
  MAX_STRING,
  Magic,
  Option,
  OptionReply,
  readUInt64,
} from '../protocol.js';
import { readExactly } from '../reader.js';
import { ProtocolError, type ReplyRules } from './replies.js';
import type { TlsUpgrade } from './tls.js';
import type { Transport } from './transport.js';

/** A name and a description, with their lengths. */
const LONGEST_REPLY = 2 * MAX_STRING + 16;
const MOST_REPLIES = 10_000;
const PADDING = 124;
const ERROR_BIT = 0x80000000;

const REFUSALS: Record<number, string> = {
  [OptionReply.ERR_UNSUP]: 'it does not support that',
  [OptionReply.ERR_POLICY]: 'its policy forbids that',
  [OptionReply.ERR_TLS_REQD]: 'it requires TLS (give tls=require)',
  [OptionReply.ERR_UNKNOWN]: 'it has no such export',
  [OptionReply.ERR_SHUTDOWN]: 'it is shutting down',
};

interface ExportInfo {
  size: number;
  flags: number;
  name?: string;
  description?: string;
  blockSize?: BlockSize;
}

export interface Negotiated extends ExportInfo, ReplyRules {
  transport: Transport;
}

interface Reply {
  type: number;
  data: Buffer;
}

/** An option's replies, and the acknowledgement or error that ended them. */
interface Outcome extends Reply {
  replies: Reply[];
}

/** The client's side of the handshake (proto.md, "Handshake"): `begin`, and then one of the other three. */
export class Handshake {
  /** An oldstyle server says all at once. */
  private oldstyle?: ExportInfo;
  private serverFlags = 0;

  constructor(private transport: Transport) {}

  async begin(tls?: TlsUpgrade): Promise<void> {
    if ((await this.read(8)).readBigUInt64BE() !== Magic.INIT) throw new Error('it is not an NBD server');
    const style = (await this.read(8)).readBigUInt64BE();
    if (style === Magic.OLDSTYLE) {
      const greeting = await this.read(12 + PADDING);
      this.oldstyle = { size: readUInt64(greeting, 0), flags: greeting.readUInt16BE(10) };
    } else if (style === Magic.OPTION) {
      this.serverFlags = (await this.read(2)).readUInt16BE() & (HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES);
      this.transport.stream.write(field(4, this.serverFlags));
    } else {
      throw new ProtocolError('the greeting is of no known style');
    }
    if (tls) await this.startTls(tls);
  }

  /** Chooses an export and ends the handshake. An oldstyle server has only one. */
  async go(name: string): Promise<Negotiated> {
    const { transport } = this;
    if (this.oldstyle) return { ...this.oldstyle, structured: false, transport };
    const structured = (await this.ask(Option.STRUCTURED_REPLY)).type === OptionReply.ACK;
    const allocationContext = structured ? await this.askForAllocation(name) : undefined;
    const outcome = await this.ask(Option.GO, infoRequest(name, Info.DESCRIPTION, Info.BLOCK_SIZE));
    const info = outcome.type === OptionReply.ERR_UNSUP ? await this.chooseByName(name) : exportInfo(name, outcome);
    return { ...info, structured, allocationContext, transport };
  }

  /** Undefined if the server is too old to list. */
  async list(): Promise<Export[] | undefined> {
    const outcome = await this.ask(Option.LIST);
    this.abort();
    if (outcome.type === OptionReply.ERR_UNSUP) return undefined;
    if (outcome.type !== OptionReply.ACK) throw refusal('to list its exports', outcome);
    return outcome.replies.map(({ type, data }) => {
      const end = type === OptionReply.SERVER && data.length >= 4 ? 4 + data.readUInt32BE(0) : Infinity;
      if (end > data.length) throw new ProtocolError('an entry in the list of exports is not valid');
      return { name: text(data.subarray(4, end)), description: text(data.subarray(end)) || undefined };
    });
  }

  /** The name that the empty name stands for. */
  async defaultName(): Promise<string> {
    const outcome = await this.ask(Option.INFO, infoRequest('', Info.NAME));
    this.abort();
    return (outcome.type === OptionReply.ACK && exportInfo('', outcome).name) || '';
  }

  private get takesOptions(): boolean {
    return (this.serverFlags & HandshakeFlag.FIXED_NEWSTYLE) !== 0;
  }

  private async startTls({ required, upgrade }: TlsUpgrade): Promise<void> {
    const outcome = await this.ask(Option.STARTTLS);
    if (outcome.type !== OptionReply.ACK) {
      if (required) throw refusal('TLS', outcome);
      return;
    }
    if (this.transport.stream.readableLength > 0) throw new ProtocolError('plain text follows STARTTLS');
    this.transport = { stream: await upgrade(this.transport.stream) };
  }

  private async askForAllocation(name: string): Promise<number | undefined> {
    const query = Buffer.concat([counted(name), field(4, 1), counted(BASE_ALLOCATION)]);
    const { type, replies } = await this.ask(Option.SET_META_CONTEXT, query);
    const isAllocation = ({ type, data }: Reply): boolean =>
      type === OptionReply.META_CONTEXT && data.toString('latin1', 4) === BASE_ALLOCATION;
    return type === OptionReply.ACK ? replies.find(isAllocation)?.data.readUInt32BE(0) : undefined;
  }

  private async chooseByName(name: string): Promise<ExportInfo> {
    this.send(Option.EXPORT_NAME, toBytes(name));
    // This option has no error reply: a server refuses by hanging up.
    const answer = await this.read(10 + (this.serverFlags & HandshakeFlag.NO_ZEROES ? 0 : PADDING)).catch((cause) => {
      throw new Error(`the server hung up when asked for the export ${quoted(name)}`, { cause });
    });
    return { size: readUInt64(answer, 0), flags: answer.readUInt16BE(8) };
  }

  private abort(): void {
    const { stream } = this.transport;
    if (this.takesOptions) this.send(Option.ABORT);
    stream.end(() => stream.destroy()).resume();
  }

  /** A server that is not "fixed" hangs up on an option that it does not know, so it is not asked. */
  private async ask(option: number, data?: Buffer): Promise<Outcome> {
    const replies: Reply[] = [];
    if (!this.takesOptions) return { type: OptionReply.ERR_UNSUP, data: Buffer.alloc(0), replies };
    this.send(option, data);
    while (replies.length <= MOST_REPLIES) {
      const header = await this.read(20);
      const [type, length] = [header.readUInt32BE(12), header.readUInt32BE(16)];
      if (header.readBigUInt64BE(0) !== Magic.OPTION_REPLY || header.readUInt32BE(8) !== option) {
        throw new ProtocolError(`the reply to option ${option} is not valid`);
      }
      if (length > LONGEST_REPLY) throw new ProtocolError(`the reply to option ${option} has ${length} bytes`);
      const reply = { type, data: await this.read(length) };
      if (type === OptionReply.ACK || type >= ERROR_BIT) return { ...reply, replies };
      replies.push(reply);
    }
    throw new ProtocolError(`option ${option} has more than ${MOST_REPLIES} replies`);
  }

  private send(option: number, data: Buffer = Buffer.alloc(0)): void {
    this.transport.stream.write(Buffer.concat([field(8, Magic.OPTION), field(4, option), field(4, data.length), data]));
  }

  private read(length: number): Promise<Buffer> {
    return readExactly(this.transport.stream, length);
  }
}

function counted(string: string): Buffer {
  const bytes = toBytes(string);
  return Buffer.concat([field(4, bytes.length), bytes]);
}

function infoRequest(name: string, ...kinds: number[]): Buffer {
  return Buffer.concat([counted(name), field(2, kinds.length), ...kinds.map((kind) => field(2, kind))]);
}

function text(bytes: Buffer): string {
  if (bytes.length > MAX_STRING || bytes.includes(0)) throw new ProtocolError('a name or description is not valid');
  return fromBytes(bytes);
}

function exportInfo(name: string, outcome: Outcome): ExportInfo {
  if (outcome.type !== OptionReply.ACK) throw refusal(`the export ${quoted(name)}`, outcome);
  const item = (kind: number, length?: number): Buffer | undefined => {
    const matches = ({ type, data }: Reply): boolean =>
      type === OptionReply.INFO && data.length >= 2 && data.readUInt16BE(0) === kind;
    const data = outcome.replies.findLast(matches)?.data.subarray(2);
    if (data && length && data.length !== length)
      throw new ProtocolError(`information of kind ${kind} has the wrong length`);
    return data;
  };
  const [basics, sizes] = [item(Info.EXPORT, 10), item(Info.BLOCK_SIZE, 12)];
  const [canonical, description] = [item(Info.NAME), item(Info.DESCRIPTION)];
  if (!basics) throw new ProtocolError("the export's size is missing");
  return {
    size: readUInt64(basics, 0),
    flags: basics.readUInt16BE(8),
    name: canonical && text(canonical),
    description: description && text(description),
    blockSize: sizes && {
      minimum: sizes.readUInt32BE(0),
      preferred: sizes.readUInt32BE(4),
      maximum: sizes.readUInt32BE(8),
    },
  };
}

function refusal(what: string, { type, data }: Reply): Error {
  const said = data.length > 0 ? ` (${printable(fromBytes(data.subarray(0, 200)))})` : '';
  return new Error(`the server refused ${what}: ${REFUSALS[type] ?? `error ${type - ERROR_BIT}`}${said}`);
}
