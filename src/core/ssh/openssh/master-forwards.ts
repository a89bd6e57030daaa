import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { quoted } from '../../base/text.js';
import type { AcceptHandler, Channel, Endpoint, RemoteListener } from '../connection.js';
import { endpointText } from '../endpoint.js';
import { refusal } from '../failures.js';
import { closeForward, isAlive, type MasterForward, openForward } from './control.js';
import { StreamChannel } from './stream-channel.js';

export interface ForwardsContext {
  name: string;
  controlPath: string;
  /** A private folder for sockets. */
  folder: string;
  /** Resolves, once the master has gone, to the error that requests and streams get. */
  failure: Promise<Error>;
}

/** Forwards that an ssh master carries, each through a private socket between it and us. */
export class MasterForwards {
  private readonly closers = new Set<() => Promise<void>>();
  private readonly channels = new Set<Channel>();
  private readonly listenPaths = new Map<string, string>();
  private count = 0;

  constructor(private readonly context: ForwardsContext) {
    void context.failure.then((error) => {
      for (const channel of this.channels) channel.destroy(error);
      for (const close of this.closers) void close();
    });
  }

  async listen(wanted: Endpoint, accept: AcceptHandler): Promise<RemoteListener> {
    // ssh remembers the target of a refused request, and uses it when a later one for that address is granted.
    const path = this.listenPaths.get(endpointText(wanted)) ?? this.newPath();
    if ('path' in wanted || wanted.port !== 0) this.listenPaths.set(endpointText(wanted), path);
    const server = createServer({ allowHalfOpen: true }, (socket) => accept(this.adopt(socket), undefined));
    const listening = await once(server.listen(path), 'listening').then(Boolean, () => false);
    const operation = `listen at "${endpointText(wanted)}"`;
    if (!listening) throw await this.whyNot(operation);
    return this.open({ side: 'remote', listen: wanted, target: { path } }, operation, () => server.close());
  }

  /** The master does not tell us when the target refuses: the channel just ends, as a client of `ssh -L` sees it. */
  async dial(target: Endpoint): Promise<Channel> {
    const path = this.newPath();
    const forward: MasterForward = { side: 'local', listen: { path }, target };
    const operation = `connect to ${quoted(endpointText(target))}`;
    const { close } = await this.open(forward, operation, () => rmSync(path, { force: true }));
    return this.adopt(connect({ path, allowHalfOpen: true })).on('close', close);
  }

  private async open(forward: MasterForward, operation: string, cleanUp: () => void): Promise<RemoteListener> {
    const { controlPath } = this.context;
    const endpoint = await openForward(controlPath, forward);
    if (!endpoint) {
      cleanUp();
      throw await this.whyNot(operation);
    }
    const close = async (): Promise<void> => {
      if (!this.closers.delete(close)) return;
      cleanUp();
      await closeForward(controlPath, forward);
    };
    this.closers.add(close);
    return { endpoint, close };
  }

  private async whyNot(operation: string): Promise<Error> {
    return (await this.loss()) ?? refusal(this.context.name, operation);
  }

  private async loss(): Promise<Error | undefined> {
    const { failure, controlPath } = this.context;
    return (await isAlive(controlPath)) ? Promise.race([failure, undefined]) : failure;
  }

  private adopt(socket: Socket): Channel {
    const channel = new StreamChannel(socket, socket, () => this.loss());
    this.channels.add(channel);
    return channel.on('close', () => this.channels.delete(channel));
  }

  private newPath(): string {
    return join(this.context.folder, String(++this.count));
  }
}
