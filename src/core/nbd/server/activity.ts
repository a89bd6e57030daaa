import type { Peer } from '../plugin.js';

/** How many equal stretches of the disk are counted apart. */
export const MAP_CELLS = 2048;

export interface ClientActivity {
  id: number;
  peer: Peer;
  exportName: string;
  tls: boolean;
  /** Undefined during the handshake. */
  diskSize?: number;
  bytesRead: number;
  bytesWritten: number;
  inFlight: number;
}

/** Counters that only grow, and who is connected. A view samples them. */
export class Activity {
  readonly clients = new Set<ClientActivity>();
  connections = 0;
  /** Of the export that was opened last. */
  diskSize?: number;
  bytesRead = 0;
  bytesWritten = 0;
  requests = 0;
  /** From each request's start until its answer is ready, added up. */
  busyMs = 0;
  errors = 0;
  lastError?: string;
  /** The requests that have touched each stretch of the disk. */
  readonly reads = new Uint32Array(MAP_CELLS);
  readonly writes = new Uint32Array(MAP_CELLS);

  touch(map: 'reads' | 'writes', offset: number, length: number, diskSize: number): void {
    const cells = this[map];
    const end = Math.ceil(((offset + length) / diskSize) * MAP_CELLS);
    for (let cell = Math.floor((offset / diskSize) * MAP_CELLS); cell < end; cell++) {
      cells[cell] = (cells[cell] ?? 0) + 1;
    }
  }
}

/** "127.0.0.1:40312", "pid 712". */
export function describePeer(peer: Peer): string {
  if (peer.family === 'none') return 'stdin';
  if (peer.family === 'unix') return peer.pid ? `pid ${peer.pid}` : 'local';
  return peer.family === 'ipv6' ? `[${peer.address}]:${peer.port}` : `${peer.address}:${peer.port}`;
}
