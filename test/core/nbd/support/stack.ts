import { buildStack, localClient } from '../../../../src/core/nbd/stack.js';
import { onCleanUp } from '../../../support/scratch.js';

/**
 * Builds a stack in this process from words such as `['--filter=offset', 'memory', '1M', 'offset=512']`.
 * `open({ exportName, tls, peer, ... })` connects as a client would, and `logged` holds what was logged.
 */
export async function startStack(words, options = {}) {
  const isFilter = (word) => typeof word === 'string' && word.startsWith('--filter=');
  const logged = [];
  const record = (level) => (text) => logged.push(`${level}: ${text}`);
  const log = { error: record('error'), warn: record('warning'), debug: record('debug') };
  const stopping = new AbortController();
  const shared = { log, signal: stopping.signal, readonly: words.includes('-r') };
  const filters = words.filter(isFilter).map((word) => word.slice('--filter='.length));
  const rest = words.filter((word) => !isFilter(word) && word !== '-r');
  const stack = await buildStack(rest, { filters, ...shared, ...options });
  const disks = [];
  let clients = 0;
  let stopped;
  const client = (changes) => localClient({ id: ++clients, ...shared, ...changes });
  const stop = () => {
    stopping.abort();
    stopped ??= Promise.allSettled(disks.map((disk) => disk.close())).then(stack.stop);
    return stopped;
  };
  onCleanUp(stop);
  return {
    stack,
    log,
    logged,
    stop,
    listExports: (changes = {}) => stack.listExports(client(changes)),
    async open(changes = {}) {
      const context = client(changes);
      await stack.preconnect(context);
      const disk = await stack.open(context);
      disks.push(disk);
      return disk;
    },
  };
}

/** One client's disk on a stack of its own. */
export async function openDisk(words, options = {}) {
  return (await startStack(words, options)).open();
}

/** Reads into a buffer full of rubbish, so that bytes which were not filled in show. */
export async function readDisk(disk, offset = 0, length = disk.size - offset) {
  const buffer = Buffer.alloc(length, 0xa5);
  await disk.read(buffer, offset);
  return buffer;
}
