import { abortable, ignore, sleep } from '../../../base/async.js';
import { describeCause } from '../../../base/errors.js';
import { NbdClient, STALL_MS } from '../../client/client.js';
import { Handshake } from '../../client/handshake.js';
import { ProtocolError } from '../../client/replies.js';
import type { TlsUpgrade } from '../../client/tls.js';
import type { Transport } from '../../client/transport.js';
import { type BlockDevice, DiskError } from '../../device.js';
import type { Export, ServerContext } from '../../plugin.js';
import type { Route } from './routes.js';

const RETRY_DELAY_MS = 1000;

export interface UpstreamSettings {
  route: Route;
  tls?: TlsUpgrade;
  /** Undefined passes on the name that each client asks for. */
  exportName?: string;
  shared: boolean;
  retries: number;
  timeoutMs: number;
}

/** The server behind the proxy. */
export class Upstream {
  private shared?: Promise<NbdClient>;

  constructor(
    private readonly settings: UpstreamSettings,
    private readonly server: ServerContext,
  ) {}

  async start(): Promise<void> {
    if (!this.settings.shared) return;
    await this.sharedClient().catch(async (error: Error) => {
      const why = await this.settings.route.close?.();
      throw why ? this.connectError(why) : error;
    });
  }

  async open(requested: string, signal: AbortSignal): Promise<BlockDevice> {
    if (this.settings.shared) return (await this.sharedClient()).device();
    const client = await this.connect(this.settings.exportName ?? requested, signal);
    return { ...client.device(), close: () => client.close() };
  }

  async listExports(signal: AbortSignal): Promise<Export[]> {
    const { exportName } = this.settings;
    const listed = exportName === undefined && (await this.negotiate((handshake) => handshake.list(), signal));
    return listed || [{ name: exportName ?? '' }];
  }

  async defaultExport(signal: AbortSignal): Promise<string> {
    return this.settings.exportName ?? this.negotiate((handshake) => handshake.defaultName(), signal);
  }

  async stop(): Promise<void> {
    await this.shared?.then((client) => client.close(), ignore);
    await this.settings.route.close?.();
  }

  /** If the one connection has died, its clients keep getting errors, and the next client to come gets a new one. */
  private sharedClient(): Promise<NbdClient> {
    const connect = (): Promise<NbdClient> => this.connect(this.settings.exportName ?? '', this.server.signal);
    this.shared = this.shared?.then((client) => (client.failure ? connect() : client), connect) ?? connect();
    return this.shared;
  }

  private connect(exportName: string, signal: AbortSignal): Promise<NbdClient> {
    const { route, timeoutMs } = this.settings;
    return this.negotiate(
      async (handshake) => new NbdClient(await handshake.go(exportName), route.name, timeoutMs),
      signal,
    );
  }

  private async negotiate<T>(finish: (handshake: Handshake) => Promise<T>, signal: AbortSignal): Promise<T> {
    for (let retries = this.settings.retries; ; retries--) {
      try {
        return await this.negotiateOnce(finish, signal);
      } catch (error) {
        signal.throwIfAborted();
        if (retries === 0) throw error;
        this.server.log.debug(`${describeCause(error)}; trying again`);
        await sleep(RETRY_DELAY_MS, signal);
      }
    }
  }

  private async negotiateOnce<T>(finish: (handshake: Handshake) => Promise<T>, stop: AbortSignal): Promise<T> {
    const { route, tls, timeoutMs } = this.settings;
    const limitMs = timeoutMs || STALL_MS;
    const attempt = new AbortController();
    const giveUp = (): void => attempt.abort(new Error(`no answer within ${limitMs / 1000} s`));
    const timer = setTimeout(giveUp, limitMs);
    stop.addEventListener('abort', giveUp);
    let transport: Transport | undefined;
    try {
      stop.throwIfAborted();
      transport = await route.dial(attempt.signal);
      const handshake = new Handshake(transport);
      return await abortable(
        handshake.begin(tls).then(() => finish(handshake)),
        attempt.signal,
      );
    } catch (error) {
      transport?.stream.destroy();
      const blame = error instanceof ProtocolError ? 'the server broke the protocol: ' : '';
      throw this.connectError(`${blame}${describeCause(attempt.signal.reason ?? error)}`);
    } finally {
      clearTimeout(timer);
      stop.removeEventListener('abort', giveUp);
    }
  }

  private connectError(why: string): DiskError {
    return new DiskError('EIO', `connect to ${this.settings.route.name}: ${why}`);
  }
}
