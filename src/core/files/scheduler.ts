import { KiB, MiB } from '../base/bytes.js';
import type { Lane } from './carrier.js';
import { connectionsToAdd, NEAR_CEILING, SHORT_LINK_MS } from './growth.js';
import { type LinkStatus, TUNING_RANGES, type Tuning } from './link.js';
import type { Pool } from './pool.js';

const REVIEW_MS = 100;
const PAGE = 4 * KiB;
const LONG_UPLOAD = 64 * MiB;
// Writes queue up in sshd and in its SFTP server, which copy a whole buffer each time it grows (sshbuf_allocate), at a
// cost of the square of its size. So several short queues are far cheaper than one long one.
const LANES_FOR_WRITES = 3;
const LANES_FOR_SMALL_WRITES = 6;
/** With no word on how much work is left, a queue that has lasted this long is taken to go on. */
const LASTING_BACKLOG_MS = 250;

/** An open file, as the scheduler sees it. */
export interface Sender {
  /** Sends waiting requests while there is room for them. Returns whether some still wait. */
  send(): boolean;
  /** Called when a lane has come or gone, or is to be given up. */
  lanesChanged(): void;
}

/** Decides what goes on which lane of a pool and when, and how many connections and lanes there are. */
export class Scheduler {
  readonly files = new Set<Sender>();
  /** Each says how many bytes some job has left to move. */
  readonly demands = new Set<() => number>();

  private tuning: Tuning;
  private readonly waiting = new Set<Sender>();
  private requestsInFlight = 0;
  private roundTripMs = Infinity;
  private reviewedAt = 0;
  private backlogSince?: number;
  private writing = false;

  constructor(
    private readonly pool: Pool,
    tuning: Tuning,
  ) {
    this.tuning = tuning;
    pool.onChange = () => this.lanesChanged();
  }

  /** The largest request that the server takes. */
  get largestRequest(): number {
    const { readSize = 32 * KiB, writeSize = 32 * KiB } = this.firstLane?.client.limits ?? {};
    return Math.min(readSize, writeSize, this.tuning.requestSize ?? TUNING_RANGES.requestSize.most);
  }

  /** Large requests cost less CPU, but on a slow link small ones show progress. Whole pages suit the disks. */
  get requestSize(): number {
    if (this.tuning.requestSize) return this.largestRequest;
    const size = Math.min(
      this.largestRequest,
      Math.max(32 * KiB, this.sum((c) => c.tuner.budget) / this.pool.carriers.size / 8 || 0),
    );
    return size > PAGE ? size - (size % PAGE) : size;
  }

  get capacity(): number {
    return this.tuning.requests ? this.tuning.requests * this.requestSize : this.sum((carrier) => carrier.tuner.budget);
  }

  /** Whether requests are waiting for room. */
  get saturated(): boolean {
    return this.waiting.size > 0;
  }

  /** Whether more in flight would carry more: the pinned amount, or each connection's own ceiling, is what limits. */
  get windowLimited(): boolean {
    const carried = this.sum((carrier) => carrier.tuner.bytesPerRoundTrip);
    if (this.tuning.requests && carried > 0.75 * this.capacity) return true;
    return this.roundTripMs >= SHORT_LINK_MS && carried >= NEAR_CEILING * this.pool.carriers.size;
  }

  /** 0 until a request has been answered. */
  get leastRoundTripMs(): number {
    this.measureRoundTrip();
    return Number.isFinite(this.roundTripMs) ? this.roundTripMs : 0;
  }

  status(): LinkStatus {
    return {
      rttMs: this.leastRoundTripMs,
      connections: [...this.pool.carriers].filter((carrier) => !carrier.retiring).length,
      requestsInFlight: this.requestsInFlight,
      requestLimit: Math.ceil(this.capacity / this.requestSize),
      requestSize: this.requestSize,
      bytesInFlight: this.sum((carrier) => carrier.bytesInFlight),
      pinned: this.tuning,
      reconnect: this.pool.reconnect,
    };
  }

  tune(tuning: Tuning): void {
    this.tuning = tuning;
    this.lanesChanged();
  }

  hasRoom({ carrier }: Lane): boolean {
    const { requests } = this.tuning;
    if (!requests) return !carrier.full;
    // Connections that are still logging in have a share too, or the first would be buried under all of it.
    const share = requests / (this.sum(() => 1) + this.pool.opening);
    return this.requestsInFlight < requests && carrier.requestsInFlight < share;
  }

  /** `file` has requests to send. */
  enqueue(file: Sender): void {
    if (!this.waiting.has(file) && file.send()) this.waiting.add(file);
  }

  /** Accounts for a read or a write from its start to its end. */
  async carry<T>(lane: Lane, size: number, writing: boolean, request: () => Promise<T>): Promise<T> {
    const { carrier } = lane;
    if (carrier.bytesInFlight === 0) carrier.tuner.wake(performance.now());
    this.account(lane, size, 1);
    this.writing = writing;
    try {
      const result = await request();
      const now = performance.now();
      if (now - this.reviewedAt > REVIEW_MS) this.review();
      carrier.tuner.delivered(size, carrier.full || this.saturated, this.roundTripMs, now);
      this.pool.progressed();
      return result;
    } finally {
      this.account(lane, -size, -1);
      this.dispatch();
    }
  }

  /** Opens or retires connections and lanes to suit the work. `writing` says which way it is about to go. */
  review(writing = this.writing): void {
    const now = performance.now();
    this.reviewedAt = now;
    this.writing = writing;
    this.measureRoundTrip();
    const active = [...this.pool.carriers].filter((carrier) => !carrier.retiring);
    const connections = active.length + this.pool.opening;
    this.backlogSince = this.saturated ? (this.backlogSince ?? now) : undefined;
    const bytesLeft = this.bytesLeft(now);
    const facts = {
      connections,
      roundTripMs: this.roundTripMs,
      bytesPerRoundTrip: this.sum((carrier) => carrier.tuner.bytesPerRoundTrip) / active.length,
      bytesLeft,
      loginAgesMs: this.pool.logins.map((at) => now - at),
    };
    const pinned = this.tuning.connections;
    const toAdd = pinned
      ? pinned - connections
      : this.tuning.requests && !this.windowIsRoomy(connections)
        ? 0
        : connectionsToAdd(facts);
    if (this.pool.mayGrow) for (let i = 0; i < toAdd; i++) this.pool.grow();
    for (const carrier of active.slice(pinned ?? Infinity)) carrier.retiring = true;
    this.pool.lanesAtStart = this.lanesFor(bytesLeft);
    for (const carrier of this.pool.carriers) {
      // The budget bounds what is asked for, so the window can be lax. With pinned requests, it has to do the bounding.
      carrier.openWindows(this.tuning.requests ? 1.1 : 4);
      if (carrier.retiring) {
        if (carrier.lanes.every((lane) => lane.openFiles + lane.client.requestsInFlight === 0)) this.pool.drop(carrier);
      } else if (this.pool.lanesAtStart > 1) {
        carrier.widen(this.pool.lanesAtStart, () => this.lanesChanged());
      }
    }
  }

  /** Hundreds of small files are about to be written. */
  expectSmallWrites(): void {
    this.writing = true;
    if (this.leastRoundTripMs < SHORT_LINK_MS || !this.windowIsFixed()) return;
    for (const carrier of this.pool.carriers) carrier.widen(LANES_FOR_SMALL_WRITES, () => this.lanesChanged());
  }

  /** The least that each connection should have. */
  private lanesFor(bytesLeft: number): number {
    if (!this.windowIsFixed()) return 1;
    if (this.roundTripMs >= SHORT_LINK_MS) return bytesLeft <= NEAR_CEILING ? 1 : this.writing ? LANES_FOR_WRITES : 2;
    // A second server process takes in data while the first waits for its disk.
    return this.writing && bytesLeft > LONG_UPLOAD ? 2 : 1;
  }

  /** Whether the pinned requests are more than the connections there are can carry. */
  private windowIsRoomy(connections: number): boolean {
    return this.capacity > connections * 2 * NEAR_CEILING;
  }

  /** The server's window is always fixed. The system's ssh fixes ours too, and may log in again for each session. */
  private windowIsFixed(): boolean {
    if (!this.firstLane) return false;
    return this.firstLane.session.setReceiveWindow ? this.writing : this.pool.host.repeatable;
  }

  private bytesLeft(now: number): number {
    if (this.demands.size > 0) return [...this.demands].reduce((total, demand) => total + demand(), 0);
    return now - (this.backlogSince ?? now) > LASTING_BACKLOG_MS ? Infinity : 0;
  }

  private lanesChanged(): void {
    this.review();
    for (const file of this.files) file.lanesChanged();
    this.dispatch();
  }

  private dispatch(): void {
    // Files take turns, or a large one, whose queue never empties, would hold the small ones up until it is done.
    for (let turns = this.waiting.size; turns > 0 && this.anyRoom(); turns--) {
      const [file] = this.waiting;
      if (file && this.waiting.delete(file) && file.send()) this.waiting.add(file);
    }
  }

  private anyRoom(): boolean {
    for (const { lanes } of this.pool.carriers) if (lanes[0] && this.hasRoom(lanes[0])) return true;
    return false;
  }

  private account(lane: Lane, bytes: number, requests: number): void {
    lane.bytesInFlight += bytes;
    lane.carrier.bytesInFlight += bytes;
    lane.carrier.requestsInFlight += requests;
    this.requestsInFlight += requests;
  }

  private measureRoundTrip(): void {
    let least = Infinity;
    for (const { client } of this.pool.lanes()) least = Math.min(least, client.leastRoundTripMs);
    if (least < Infinity) this.roundTripMs = least;
  }

  private get firstLane(): Lane | undefined {
    return this.pool.carriers.values().next().value?.lanes[0];
  }

  private sum(figure: (carrier: Lane['carrier']) => number): number {
    let total = 0;
    for (const carrier of this.pool.carriers) if (!carrier.retiring) total += figure(carrier);
    return total;
  }
}
