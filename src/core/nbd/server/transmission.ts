import type { Duplex } from 'node:stream';
import { deferred } from '../../base/async.js';
import { ByteQueue } from '../../base/byte-queue.js';
import { KiB, MiB } from '../../base/bytes.js';
import { describeCause } from '../../base/errors.js';
import type { DiskError } from '../device.js';
import type { Log } from '../plugin.js';
import { Command, CommandFlag, Errno, errnoName } from '../protocol.js';
import { withOwnBuffers } from '../socket-internals.js';
import type { Activity, ClientActivity } from './activity.js';
import { type FramePool, frameSize, HEADROOM } from './frames.js';
import {
  type Agreement,
  changesDisk,
  describeRequest,
  errorReply,
  hasPayload,
  parseRequest,
  perform,
  REQUEST_LENGTH,
  type Request,
  refusal,
  reply,
} from './request.js';

/** What one client's payloads may hold. A larger request is served alone. */
const MOST_HELD = 33 * MiB;
/** No read starts while this much waits for the client, so data goes out while the processor still has it cached. */
const MOST_UNSENT = 512 * KiB;
const MOST_UNPARSED = 128 * KiB;
/** After a long payload another is likely, of which little should be read before its frame is known. */
const SHORT_READ = 1 * KiB;
const NO_FRAME = Buffer.alloc(0);

export interface TransmissionSettings {
  /** The most requests that are unanswered at once. */
  mostRequests: number;
  frames: FramePool;
  activity: Activity;
  client: ClientActivity;
  log: Log;
  /** Whether each request goes to the debug log. */
  tracing: boolean;
  /** Called when the client hangs up without NBD_CMD_DISC, so that nobody waits for its answers. */
  abandoned(): void;
}

/** A request that has room, from then until its answer has left. */
interface Admitted {
  request: Request;
  refused?: DiskError;
  frame: Buffer;
  /** How much of a write's payload is still to come. */
  missing: number;
}

/** The transmission phase of one connection: it takes requests while there is room, and answers each when it ends. */
export class Transmission {
  /** Takes the place of the socket that was given. */
  readonly socket: Duplex;
  private readonly scratch = Buffer.allocUnsafeSlow(32 * KiB);
  private readonly input = new ByteQueue();
  private readonly outcome = deferred();
  private waiting?: Request;
  private receiving?: Admitted;
  /** The write into whose frame the socket is reading. */
  private filling?: Admitted;
  private unanswered = 0;
  private held = 0;
  private inputEnded = false;
  private accepting = true;
  private paused?: boolean;
  private corked = false;
  private scheduled = false;
  private failure?: unknown;

  constructor(
    given: Duplex,
    private readonly agreement: Agreement,
    private readonly settings: TransmissionSettings,
  ) {
    for (let early = given.read(); early; early = given.read()) this.input.push(early);
    const onread = { buffer: () => this.nextBuffer(), callback: (count: number) => this.received(count) };
    this.socket = withOwnBuffers(given, onread) ?? given;
  }

  /** Ends when the client has left and nothing is under way. Rejects if the client broke the protocol. */
  run(): Promise<void> {
    const { socket } = this;
    this.inputEnded = socket.readableEnded;
    socket.on('data', (piece: Buffer) => {
      if (this.accepting) this.input.push(piece);
      this.advance();
    });
    socket.on('end', () => {
      this.inputEnded = true;
      this.advance();
    });
    socket.on('close', () => this.stop());
    if (socket.destroyed) this.stop();
    else this.advance();
    return this.outcome.promise;
  }

  /** Takes no more requests. Those under way are answered. */
  stop(): void {
    this.accepting = false;
    this.advance();
  }

  private nextBuffer(): Buffer {
    const { receiving, filling: filled } = this;
    const direct = receiving && !receiving.refused && receiving.missing > 0 && this.input.length === 0;
    this.filling = direct ? receiving : undefined;
    if (!this.filling)
      return filled && filled.request.length > this.scratch.length
        ? this.scratch.subarray(0, SHORT_READ)
        : this.scratch;
    const end = HEADROOM + this.filling.request.length;
    return this.filling.frame.subarray(end - this.filling.missing, end + REQUEST_LENGTH);
  }

  private received(count: number): true {
    const { filling } = this;
    let unparsed: Buffer;
    if (filling) {
      const end = HEADROOM + filling.request.length;
      const beyond = count - filling.missing;
      filling.missing = Math.max(0, -beyond);
      if (beyond < 0) return true;
      unparsed = filling.frame.subarray(end, end + beyond);
    } else unparsed = this.scratch.subarray(0, count);
    if (this.accepting) this.input.push(Buffer.from(unparsed));
    this.advance();
    return true;
  }

  private readonly advance = (): void => {
    this.scheduled = false;
    try {
      if (this.accepting) this.takeRequests();
    } catch (error) {
      this.failure = error;
      this.accepting = false;
      this.socket.destroy();
    }
    this.pauseInput(this.input.length > MOST_UNPARSED);
    if (this.accepting || this.settings.client.inFlight > 0 || (this.unanswered > 0 && !this.socket.destroyed)) return;
    if (this.failure) this.outcome.reject(this.failure);
    else this.outcome.resolve();
  };

  private pauseInput(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    if (paused) this.socket.pause();
    else this.socket.resume();
  }

  private advanceSoon(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(this.advance);
  }

  private takeRequests(): void {
    let unsent = this.socket.writableLength;
    while (this.receiving || this.waiting || this.input.length >= REQUEST_LENGTH) {
      if (!this.receiving) {
        this.waiting ??= parseRequest(this.input.take(REQUEST_LENGTH));
        const request = this.waiting;
        if (request.command === Command.DISC) this.accepting = false;
        if (!this.accepting) return;
        if (request.command === Command.READ && unsent >= MOST_UNSENT) {
          // A source that is slow to answer leaves nothing unsent, and the next turn starts more.
          if (this.socket.writableLength < MOST_UNSENT) this.advanceSoon();
          return;
        }
        this.receiving = this.admit(request);
        if (!this.receiving) return;
        this.waiting = undefined;
        if (request.command === Command.READ) unsent += request.length;
      }
      if (!this.receivePayload(this.receiving)) break;
      this.serve(this.receiving);
      this.receiving = undefined;
    }
    if (!this.inputEnded) return;
    this.accepting = false;
    this.settings.abandoned();
  }

  private admit(request: Request): Admitted | undefined {
    const refused = refusal(request, this.agreement);
    const size = refused || !hasPayload(request.command) ? 0 : frameSize(request.length);
    if (this.unanswered >= this.settings.mostRequests || (this.held > 0 && this.held + size > MOST_HELD))
      return undefined;
    this.held += size;
    const frame = size > 0 ? this.settings.frames.take(request.length) : NO_FRAME;
    return { request, refused, frame, missing: request.command === Command.WRITE ? request.length : 0 };
  }

  /** Returns whether all of it has come. That of a refused write is dropped. */
  private receivePayload(admitted: Admitted): boolean {
    if (admitted.missing === 0) return true;
    for (const piece of this.input.takePieces(Math.min(admitted.missing, this.input.length))) {
      if (!admitted.refused) admitted.frame.set(piece, HEADROOM + admitted.request.length - admitted.missing);
      admitted.missing -= piece.length;
    }
    return admitted.missing === 0;
  }

  private serve({ request, refused, frame }: Admitted): void {
    const { disk, structured } = this.agreement;
    const { activity, client, log, tracing, frames } = this.settings;
    const began = performance.now();
    const answer = (bytes: Buffer, reusable: boolean): void => {
      client.inFlight--;
      activity.requests++;
      activity.busyMs += performance.now() - began;
      this.send(bytes, () => {
        this.unanswered--;
        this.held -= frame.length;
        if (reusable) frames.give(frame);
        if (this.waiting || !this.accepting) this.advanceSoon();
      });
    };
    this.unanswered++;
    client.inFlight++;
    if (tracing)
      log.debug(`${describeRequest(request)}${request.flags ? `, flags 0x${request.flags.toString(16)}` : ''}`);
    (refused ? Promise.reject(refused) : perform(request, disk, frame)).then(
      (result) => {
        this.count(request);
        answer(reply(request, structured, frame, result), frame !== NO_FRAME);
      },
      // A source that failed may still be writing into the frame, which is therefore not used again.
      (error) => answer(errorReply(request, structured, this.report(request, error)), false),
    );
  }

  private count({ command, offset, length }: Request): void {
    const { activity, client } = this.settings;
    if (command === Command.READ) {
      activity.bytesRead += length;
      client.bytesRead += length;
      activity.touch('reads', offset, length, this.agreement.disk.size);
    } else if (changesDisk(command)) {
      activity.bytesWritten += command === Command.WRITE ? length : 0;
      client.bytesWritten += command === Command.WRITE ? length : 0;
      activity.touch('writes', offset, length, this.agreement.disk.size);
    }
  }

  /** Logs a failure, and gives its errno. proto.md keeps ENOTSUP for FAST_ZERO and EOVERFLOW for DF. */
  private report(request: Request, error: unknown): number {
    const name = errnoName(error);
    const declined = name === 'ENOTSUP' && (request.flags & CommandFlag.FAST_ZERO) !== 0;
    const unheard = this.socket.destroyed;
    this.settings.log[declined || unheard ? 'debug' : 'error'](`${describeRequest(request)}: ${describeCause(error)}`);
    const misplaced = name === 'ENOTSUP' ? !declined : name === 'EOVERFLOW' && !(request.flags & CommandFlag.DF);
    return misplaced ? Errno.EINVAL : Errno[name];
  }

  /** Each system call wakes the client, so answers leave together: data at once, bare headers when the turn ends. */
  private send(bytes: Buffer, sent: () => void): void {
    if (!this.corked) {
      this.corked = true;
      this.socket.cork();
      if (bytes.length > HEADROOM) process.nextTick(this.uncork);
      else setImmediate(this.uncork);
    }
    this.socket.write(bytes, sent);
  }

  private readonly uncork = (): void => {
    this.corked = false;
    this.socket.uncork();
    if (!this.accepting) this.advanceSoon();
  };
}
