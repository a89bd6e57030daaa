import { KiB } from '../base/bytes.js';

/** Values pinned by a person. The tuner finds each one that is left out. */
export interface Tuning {
  connections?: number;
  /** Reads or writes in flight, over all connections. */
  requests?: number;
  /** Bytes a request. The server's own limit still applies. */
  requestSize?: number;
}

export const TUNING_RANGES: Record<keyof Tuning, { least: number; most: number }> = {
  connections: { least: 1, most: 64 },
  requests: { least: 1, most: 256 * KiB },
  requestSize: { least: 1, most: 256 * KiB },
};

export interface LinkStatus {
  /** The least round trip seen. */
  rttMs: number;
  connections: number;
  requestsInFlight: number;
  /** How many may be in flight, pinned or found. */
  requestLimit: number;
  requestSize: number;
  /** The memory that the requests in flight cost. */
  bytesInFlight: number;
  pinned: Tuning;
  /** Set while no connection is up. */
  reconnect?: { attempt: number; inMs: number; reason: string };
}
