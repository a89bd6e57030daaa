import type { Endpoint } from '../ssh/connection.js';
import type { ForwardFlag } from './spec.js';

/** `sent` went to the server and `received` came from it, whichever side listens. */
export interface Traffic {
  sent: number;
  received: number;
}

export interface TunnelInfo {
  /** Counts from 1, in the order given. */
  tunnel: number;
  flag: ForwardFlag;
  /** With the port that was picked for 0. An empty host is every interface. */
  listen: Endpoint;
  /** None for a SOCKS proxy. */
  target?: Endpoint;
}

export interface ClientInfo {
  /** Counts from 1 in each tunnel. */
  client: number;
  peer?: Endpoint;
  /** None until a SOCKS client has named it. */
  target?: Endpoint;
}

export type TunnelEvent =
  | ({ type: 'listening' } & TunnelInfo)
  | ({ type: 'refused' } & TunnelInfo)
  | ({ type: 'open'; tunnel: number } & ClientInfo)
  | ({ type: 'close'; tunnel: number; error?: string } & ClientInfo & Traffic)
  /** A client that was not served. */
  | ({ type: 'failure'; tunnel: number; error: string } & Partial<ClientInfo>);

export type ForwardEvent =
  | TunnelEvent
  | { type: 'connected'; host: string; transport: 'builtin' | 'openssh' }
  | { type: 'ready'; tunnels: TunnelInfo[] }
  | { type: 'reconnecting'; host: string; reason: string; attempt: number; delayMs: number };

export interface ClientSnapshot extends ClientInfo, Traffic {
  /** False while it waits for the server or its target. */
  open: boolean;
  /** When it came, by `performance.now()`. */
  since: number;
}

export interface TunnelSnapshot extends TunnelInfo, Traffic {
  /** `waiting` is for a connection, or for the server's answer. */
  state: 'up' | 'waiting' | 'refused';
  clients: ClientSnapshot[];
  /** How many clients have come in all. */
  total: number;
}
