import type { Duplex, Readable } from 'node:stream';

/** A TCP address or a Unix socket. */
export type Endpoint = { host: string; port: number } | { path: string };

/**
 * One stream to the far side: an ordinary half-open Duplex with backpressure both ways. 'end' means that the far
 * side sent its end of file. When the connection drops, the channel is destroyed with a ConnectionLostError.
 * Written buffers are the caller's again once the write has called back. When the far side has closed altogether,
 * further writes are dropped, and 'close' follows 'end'.
 */
export interface Channel extends Duplex {
  /** Lets the far side have this many bytes under way, where the transport can. */
  setReceiveWindow?(bytes: number): void;
  /** In place of 'data' events, saves a copy: the bytes are good only during the call, and cannot be held back. */
  lendTo?(borrower: (bytes: Buffer) => void): void;
}

/** `signal` is a name without "SIG". Both are undefined when the server closed the session without saying. */
export interface ExitStatus {
  code?: number;
  signal?: string;
}

/** A remote program. The channel is its stdin and stdout; `stderr` must be read or resumed. */
export interface Session extends Channel {
  readonly stderr: Readable;
  /** Settles once all output has arrived, or with a ConnectionLostError. Nobody has to await it. */
  readonly exited: Promise<ExitStatus>;
  signal(name: string): void;
  resize(size: TerminalSize): void;
  /** A serial line's BREAK (RFC 4335), where the transport can. */
  sendBreak?(): void;
}

export interface TerminalSize {
  rows: number;
  columns: number;
}

export interface SessionOptions {
  env?: Record<string, string>;
  /** `modes` are named as in RFC 4254, section 8. */
  pty?: TerminalSize & { term: string; modes?: Record<string, number> };
  /** Input that is sent without waiting to hear that the program started, which saves a round trip. */
  firstBytes?: Buffer;
  /** Lets the program use the agent that ForwardAgent names. */
  forwardAgent?: boolean;
  /** Asks for an X11 display (RFC 4254, section 6.3). The built-in transport only. */
  x11?: { protocol: string; cookie: string; screen: number; accept: AcceptHandler };
  /** With this, the session goes on when the server refuses a terminal or a display. */
  onRefused?(what: 'pty' | 'x11'): void;
}

/** A port or socket that the server listens on for us. */
export interface RemoteListener {
  /** With the port that the server chose, if 0 was asked for. */
  readonly endpoint: Endpoint;
  close(): Promise<void>;
}

/** `peer` is who connected, where the server and the transport tell. */
export type AcceptHandler = (channel: Channel, peer: Endpoint | undefined) => void;

/**
 * A logged-in connection. Requests reject with a RequestRefusedError when the server says no, and with a
 * ConnectionLostError when the connection has ended. Commands may hold bytes that are not UTF-8 (base/bytes.ts).
 */
export interface Connection {
  readonly transport: 'builtin' | 'openssh';
  /** Why it ended: a ConnectionLostError, or undefined after close(). Never rejects. */
  readonly closed: Promise<Error | undefined>;
  exec(command: string, options?: SessionOptions): Promise<Session>;
  shell(options?: SessionOptions): Promise<Session>;
  subsystem(name: string, options?: SessionOptions): Promise<Session>;
  /** Has the server connect to `target`. `origin` is reported to it as the client's address. */
  dial(target: Endpoint, origin?: Endpoint): Promise<Channel>;
  listen(endpoint: Endpoint, accept: AcceptHandler): Promise<RemoteListener>;
  /** One round trip to the server, in milliseconds, where the transport can. */
  ping?(): Promise<number>;
  /** Renews the keys now, where the transport can. */
  rekey?(): void;
  /** Ends every channel at once and leaves nothing that keeps the process alive. Never waits for the server. */
  close(): void;
}
