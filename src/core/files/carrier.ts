import { setTimeout } from 'node:timers/promises';
import { ignore } from '../base/async.js';
import { MiB } from '../base/bytes.js';
import { ConnectionLostError, RequestRefusedError } from '../base/errors.js';
import { Tail } from '../base/tail.js';
import { quoted } from '../base/text.js';
import { SftpClient } from '../sftp/client.js';
import { INIT_PACKET } from '../sftp/exchange.js';
import type { Connection, Session } from '../ssh/connection.js';
import { FlowTuner, USUAL_CEILING } from './flow-tuner.js';

/** What a pool needs of a connection. */
export type SftpConnection = Pick<Connection, 'closed' | 'exec' | 'subsystem' | 'close'>;

/** A little above sshd's window of 2 MiB, so that the tuner's own margin does not call for another channel. */
const BUDGET_A_LANE = 2.2 * MiB;
/** sshd allows ten sessions, and checksums need some. */
const MOST_LANES = 8;
const WIDENING_PATIENCE_MS = 2000;
const COMMAND_NOT_FOUND = 127;

/** The server offers no SFTP. */
export class NoSftpError extends RequestRefusedError {}

/** One SFTP session. */
export interface Lane {
  readonly client: SftpClient;
  readonly session: Session;
  readonly carrier: Carrier;
  bytesInFlight: number;
  openFiles: number;
}

/** One connection of a pool, with its SFTP sessions and its share of what is in flight. */
export class Carrier {
  readonly lanes: Lane[] = [];
  readonly tuner = new FlowTuner();
  bytesInFlight = 0;
  requestsInFlight = 0;
  /** Takes no new work, and is closed once its files are. */
  retiring = false;
  /** Resolves once the sessions that have been asked for have come, or are not worth waiting for. */
  widening?: Promise<unknown>;
  private lanesAskedFor = 0;
  private lanesAllowed = MOST_LANES;

  constructor(
    readonly connection: SftpConnection,
    private readonly host: string,
    /** A subsystem's name or, with a slash, a command, as sftp's -s has it. */
    private readonly server: string,
    private readonly onLaneClosed: (reason: Error) => void,
  ) {}

  get full(): boolean {
    return this.bytesInFlight >= this.tuner.budget;
  }

  async addLane(): Promise<void> {
    this.lanesAskedFor++;
    const options = { firstBytes: INIT_PACKET };
    const opening = this.server.includes('/')
      ? this.connection.exec(this.server, options)
      : this.connection.subsystem(this.server, options);
    const session = await opening.catch((error: unknown) => {
      throw error instanceof RequestRefusedError ? this.noSftp(error) : error;
    });
    const stderr = new Tail(session.stderr);

    const client = await SftpClient.start(session, this.host, true).catch(async (error: unknown) => {
      if (!(error instanceof ConnectionLostError)) throw error;
      // Dropbear accepts the subsystem, and only then finds that it has no program for it.
      const exit = await session.exited.catch(ignore);
      if (exit?.code === COMMAND_NOT_FOUND) throw this.noSftp(error);
      if (stderr.summary) error.message += `: ${stderr.summary}`;
      throw error;
    });
    this.lanes.push({ client, session, carrier: this, bytesInFlight: 0, openFiles: 0 });
    void client.closed.then(this.onLaneClosed);
  }

  /** Sizes the receive windows, as a multiple of the budget. */
  openWindows(factor: number): void {
    for (const { session } of this.lanes)
      session.setReceiveWindow?.(Math.max(this.tuner.budget, USUAL_CEILING) * factor);
  }

  /** Where a channel's window is fixed, only more channels carry more. Being refused one is no error. */
  widen(least: number, onAdded: () => void): void {
    const wanted = Math.min(Math.max(least, Math.ceil(this.tuner.budget / BUDGET_A_LANE)), this.lanesAllowed);
    while (this.lanesAskedFor < wanted) {
      const adding = this.addLane().then(onAdded, () => {
        this.lanesAllowed = 0;
      });
      const overdue = setTimeout(WIDENING_PATIENCE_MS, undefined, { ref: false });
      this.widening = Promise.all([this.widening, Promise.race([adding, overdue])]);
    }
  }

  close(reason?: Error): void {
    for (const lane of this.lanes) lane.client.end(reason);
    this.connection.close();
  }

  private noSftp(cause: Error): NoSftpError {
    return new NoSftpError(`start SFTP on ${quoted(this.host)}: the server does not offer ${quoted(this.server)}`, {
      cause,
    });
  }
}
