import { once } from 'node:events';
import { chownSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { describeCause, errorCode, TshError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { type ListenerHandlers, listenLocally } from '../../forward/local-listener.js';
import type { Endpoint } from '../../ssh/connection.js';
import { endpointText } from '../../ssh/endpoint.js';

/** Leaves room for our own names in the 108 bytes of a socket's address. */
const LONGEST_TEMPORARY_FOLDER = 80;

export type Address =
  | { type: 'tcp'; host: string; port: number; family?: 'inet' | 'inet6' }
  | { type: 'unix'; path: string }
  /** A Unix socket in a new folder of its own. */
  | { type: 'private' }
  /** Sockets that are already listening. */
  | { type: 'inherited'; descriptors: number[] };

export interface Listener {
  /** Unknown for an inherited Unix socket. */
  endpoint?: Endpoint;
  /** Makes another user the owner of the Unix socket that was created, if one was. */
  handOver?(uid: number): void;
  close(): void;
}

export async function listen(address: Address, handlers: ListenerHandlers): Promise<Listener> {
  if (address.type === 'inherited') return adopt(address.descriptors, handlers);
  if (address.type === 'private') return listenPrivately(handlers);
  try {
    const addressFamily = address.type === 'tcp' ? address.family : undefined;
    const { endpoint, close } = await listenLocally(address, { addressFamily }, handlers);
    return { endpoint, close, handOver: (uid) => 'path' in endpoint && chownSync(endpoint.path, uid, -1) };
  } catch (cause) {
    const cure =
      address.type === 'tcp' ? 'Choose another port, or 0 for any free one.' : 'If no server is using it, remove it.';
    const hint = errorCode(cause) === 'EADDRINUSE' ? cure : undefined;
    throw new TshError(`listen on ${quoted(endpointText(address))}: ${describeCause(cause)}`, { cause, hint });
  }
}

async function listenPrivately(handlers: ListenerHandlers): Promise<Listener> {
  const parent = Buffer.byteLength(tmpdir()) > LONGEST_TEMPORARY_FOLDER ? '/tmp' : tmpdir();
  const path = join(mkdtempSync(join(parent, 'tsh-nbd-')), 'socket');
  const remove = (): void => rmSync(dirname(path), { recursive: true, force: true });
  const listener = await listen({ type: 'unix', path }, handlers).catch((error) => {
    remove();
    throw error;
  });
  return {
    endpoint: { path },
    handOver(uid) {
      listener.handOver?.(uid);
      chownSync(dirname(path), uid, -1);
    },
    close() {
      listener.close();
      remove();
    },
  };
}

async function adopt(descriptors: number[], { accept, error }: ListenerHandlers): Promise<Listener> {
  const servers: Server[] = [];
  const close = (): void => {
    for (const server of servers) server.close();
  };
  for (const fd of descriptors) {
    const server = createServer({ allowHalfOpen: true, pauseOnConnect: true, noDelay: true }, accept);
    await once(server.listen({ fd }), 'listening').catch((cause) => {
      close();
      throw new TshError(`socket activation: listen on descriptor ${fd}: ${describeCause(cause)}`, { cause });
    });
    servers.push(server.on('error', error));
  }
  const bound = servers[0]?.address();
  return {
    endpoint: bound && typeof bound === 'object' ? { host: bound.address, port: bound.port } : undefined,
    close,
  };
}
