import { Readable } from 'node:stream';
import { type Deferred, deferred, ignore } from '../../base/async.js';
import type { FieldReader } from '../../base/field-reader.js';
import type { ExitStatus, Session, TerminalSize } from '../connection.js';
import { type FarEnd, MuxChannel } from './channel.js';
import { type Field, Message } from './messages.js';
import type { Wire } from './wire.js';

const EXTENDED_DATA_STDERR = 1;
const BREAK_MS = 1000;

/** A session channel (RFC 4254, section 6). */
export class MuxSession extends MuxChannel implements Session {
  // Credit is worked out after the read that asked for more has taken its bytes.
  readonly stderr: Readable = new Readable({ read: () => process.nextTick(() => this.giveCredit()) });
  private readonly exit = deferred<ExitStatus>();
  readonly exited = this.exit.promise;
  private status: ExitStatus = {};
  private readonly replies: Deferred<boolean>[] = [];

  constructor(wire: Wire, farEnd: FarEnd) {
    // The exit status may come after both ends of file, so it is the server that closes.
    super(wire, farEnd, false);
    this.exited.catch(ignore);
  }

  signal(name: string): void {
    this.tell('signal', name);
  }

  resize({ columns, rows }: TerminalSize): void {
    this.tell('window-change', columns, rows, 0, 0);
  }

  sendBreak(): void {
    this.tell('break', BREAK_MS);
  }

  /** A request that wants no reply. */
  tell(type: string, ...fields: Field[]): void {
    if (!this.closeSent) this.wire.send(Message.channelRequest, this.farId, type, false, ...fields);
  }

  /** Resolves to whether the server granted the request. */
  ask(type: string, ...fields: Field[]): Promise<boolean> {
    if (this.closeSent) return this.exited.then(() => false);
    const reply = deferred<boolean>();
    this.replies.push(reply);
    this.wire.send(Message.channelRequest, this.farId, type, true, ...fields);
    return reply.promise;
  }

  override onReply(granted: boolean): void {
    this.replies.shift()?.resolve(granted);
  }

  override onRequest(type: string, wantReply: boolean, fields: FieldReader): void {
    if (type === 'exit-status') this.status = { code: fields.uint32() };
    else if (type === 'exit-signal') this.status = { signal: fields.string() };
    else super.onRequest(type, wantReply, fields);
  }

  override onEnd(): void {
    if (!this.endReceived) this.stderr.push(null);
    super.onEnd();
  }

  override onClose(): void {
    super.onClose();
    for (const reply of this.replies.splice(0)) reply.resolve(false);
    this.exit.resolve(this.status);
  }

  override onLost(error: Error): void {
    for (const reply of this.replies.splice(0)) reply.reject(error);
    this.exit.reject(error);
    super.onLost(error);
  }

  override _destroy(error: Error | null, done: (error?: Error | null) => void): void {
    if (!this.endReceived) {
      this.endReceived = true;
      this.stderr.push(null);
      // sshd answers the close only when the program ends, which may be never.
      this.exit.resolve(this.status);
    }
    super._destroy(error, done);
  }

  protected override onExtendedData(data: Buffer, type: number): void {
    if (type === EXTENDED_DATA_STDERR) this.stderr.push(data);
  }

  protected override get unread(): number {
    return this.readableLength + this.stderr.readableLength;
  }
}
