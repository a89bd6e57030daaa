import { setMaxListeners } from 'node:events';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { abortable, ignore } from '../../base/async.js';
import { MiB } from '../../base/bytes.js';
import { ConnectionLostError, describeCause, errorCode } from '../../base/errors.js';
import { DiskError } from '../device.js';
import { loadNative } from '../native.js';
import type { ClientContext, Log, Peer } from '../plugin.js';
import { localDescriptor } from '../socket-internals.js';
import type { Stack } from '../stack.js';
import { Activity, type ClientActivity, describePeer } from './activity.js';
import { FramePool } from './frames.js';
import { Handshake, type HandshakeSettings } from './handshake.js';
import { Transmission } from './transmission.js';

const MOST_CLIENTS = 256;
const MOST_REQUESTS = 512;
/** How long a stop waits for requests under way, and then again for those that it has called off. */
const GRACE_MS = 3000;
const HANG_UPS = ['ECONNRESET', 'EPIPE', 'ERR_STREAM_DESTROYED', 'ECANCELED'];

/** A client has opened an export, or closed it. */
export interface ServerEvent {
  type: 'open' | 'close';
  client: ClientActivity;
}

export interface ServerSettings extends HandshakeSettings {
  log: Log;
  readonly?: boolean;
  /** The most requests of one client that are unanswered at once. With 1, answers come in order. */
  mostRequests?: number;
  traceRequests?: boolean;
  onEvent?(event: ServerEvent): void;
}

interface Connection {
  ended: Promise<void>;
  /** Ends it once the requests under way are answered. */
  finish(): void;
  cutOff(): void;
}

/** Serves a stack on the streams that it is handed. */
export class NbdServer {
  readonly activity = new Activity();
  private readonly frames = new FramePool();
  private readonly connections = new Set<Connection>();
  private stopping = false;

  constructor(
    private readonly stack: Stack,
    private readonly settings: ServerSettings,
  ) {}

  /** Serves one client to its end, and never rejects. `origin` is the socket behind a stream that is not one. */
  serve(socket: Duplex, origin: Partial<Socket> = socket as Socket): Promise<void> {
    socket.on('error', ignore);
    if (this.stopping || this.connections.size >= MOST_CLIENTS) {
      if (!this.stopping) this.settings.log.error(`a client was turned away: there are ${MOST_CLIENTS} already`);
      socket.destroy();
      return Promise.resolve();
    }
    const cutOff = (): void => void socket.destroy();
    const connection: Connection = { ended: Promise.resolve(), finish: cutOff, cutOff };
    connection.ended = this.converse(socket, origin, connection).finally(() => {
      this.connections.delete(connection);
      if (this.connections.size === 0) this.frames.clear();
    });
    this.connections.add(connection);
    return connection.ended;
  }

  /** Answers what is under way, hangs up, and closes each client's disk. The stack is still the caller's. */
  async stop(): Promise<void> {
    this.stopping = true;
    for (const step of ['finish', 'cutOff'] as const) {
      for (const connection of this.connections) connection[step]();
      const allEnded = Promise.all(Array.from(this.connections, ({ ended }) => ended));
      await abortable(allEnded, AbortSignal.timeout(GRACE_MS)).catch(ignore);
    }
  }

  private async converse(socket: Duplex, origin: Partial<Socket>, connection: Connection): Promise<void> {
    const { activity, stack, settings } = this;
    const id = ++activity.connections;
    const gone = new AbortController();
    const abandoned = (): void => gone.abort(new DiskError('ESHUTDOWN', 'the client has gone'));
    setMaxListeners(0, gone.signal);
    socket.on('close', abandoned);
    const peer = await prepareSocket(origin);
    const log = this.clientLog(id);
    const readonly = settings.readonly ?? false;
    const context: ClientContext = { id, peer, exportName: '', tls: false, readonly, log, signal: gone.signal };
    const client: ClientActivity = { id, peer, exportName: '', tls: false, bytesRead: 0, bytesWritten: 0, inFlight: 0 };
    const handshake = new Handshake(socket, context, stack, settings);
    activity.clients.add(client);
    log.debug(`connected from ${describePeer(peer)}`);
    try {
      await stack.preconnect({ ...context });
      const agreement = await handshake.run();
      if (!agreement) return;
      try {
        Object.assign(client, { exportName: context.exportName, tls: context.tls, diskSize: agreement.disk.size });
        activity.diskSize = agreement.disk.size;
        settings.onEvent?.({ type: 'open', client });
        const { mostRequests = MOST_REQUESTS, traceRequests: tracing = false } = settings;
        const shared = { frames: this.frames, activity, client, log, abandoned };
        const transmission = new Transmission(handshake.socket, agreement, { mostRequests, tracing, ...shared });
        handshake.socket = transmission.socket;
        connection.finish = () => transmission.stop();
        await transmission.run();
      } finally {
        abandoned();
        await agreement.disk.close().catch((error) => log.error(`close: ${describeCause(error)}`));
        settings.onEvent?.({ type: 'close', client });
      }
    } catch (error) {
      const hungUp = error instanceof ConnectionLostError || HANG_UPS.includes(errorCode(error) ?? '');
      log[hungUp || this.stopping ? 'debug' : 'error'](`dropped: ${describeCause(error)}`);
      handshake.socket.destroy();
    } finally {
      await hangUp(handshake.socket);
      socket.destroy();
      activity.clients.delete(client);
      log.debug('disconnected');
    }
  }

  private clientLog(id: number): Log {
    const { activity, settings } = this;
    return {
      debug: (text) => settings.log.debug(`client ${id}: ${text}`),
      warn: (text) => settings.log.warn(`client ${id}: ${text}`),
      error(text) {
        activity.errors++;
        activity.lastError = text;
        settings.log.error(`client ${id}: ${text}`);
      },
    };
  }
}

/** Finds out who is at the other end, and fits the socket for large answers. */
async function prepareSocket(socket: Partial<Socket>): Promise<Peer> {
  const { remoteAddress: address, remotePort: port = 0 } = socket;
  if (address) {
    // A peer that has vanished would keep its disk open for ever.
    socket.setKeepAlive?.(true, 60_000);
    const mapped = /^::ffff:([\d.]+)$/.exec(address)?.[1];
    return { family: mapped || !address.includes(':') ? 'ipv4' : 'ipv6', address: mapped ?? address, port };
  }
  const native = await loadNative();
  const fd = localDescriptor(socket);
  if (fd === undefined) return { family: 'none' };
  native?.setSendBuffer(fd, MiB);
  return { family: 'unix', ...native?.peerCredentials(fd) };
}

/** Ends the stream in good order, which TLS needs, without waiting long for a client that does not read. */
async function hangUp(socket: Duplex): Promise<void> {
  if (socket.destroyed) return;
  const ended = new Promise((resolve) => socket.once('close', resolve).end(resolve));
  await abortable(ended, AbortSignal.timeout(GRACE_MS)).catch(ignore);
  socket.destroy();
}
