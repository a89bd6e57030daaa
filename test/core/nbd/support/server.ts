import { listen } from '../../../../src/core/nbd/server/listen.js';
import { NbdServer } from '../../../../src/core/nbd/server/server.js';
import { formatUri } from '../../../../src/core/nbd/uri.js';
import { must } from '../../../support/process.js';
import { onCleanUp } from '../../../support/scratch.js';
import { startStack } from './stack.js';

/**
 * Serves a stack (see startStack) from this process, on a private socket or, with `tcp`, a free loopback port.
 * `setting` is the NbdServer's. The result has `uri`, `endpoint`, `server` and all that startStack gives.
 */
export async function startServer(words, { tcp = false, options = {}, ...setting } = {}) {
  const served = await startStack(words, options);
  const server = new NbdServer(served.stack, { log: served.log, readonly: words.includes('-r'), ...setting });
  const address = tcp ? { type: 'tcp', host: '127.0.0.1', port: 0 } : { type: 'private' };
  const { endpoint, close } = await listen(address, { accept: (socket) => server.serve(socket), error: console.error });
  const stop = async () => {
    close();
    await server.stop();
    await served.stop();
  };
  onCleanUp(stop);
  return { ...served, server, endpoint, uri: formatUri(endpoint, '', false), stop };
}

/** Runs Python with libnbd's handle `h`, connected to `uri` unless that is undefined, and returns what it prints. */
export async function python(uri, program) {
  const connect = uri === undefined ? '' : `h.connect_uri(${JSON.stringify(uri)})`;
  const [indent] = /^ *(?=\S)/m.exec(program);
  const lines = program.split('\n').map((line) => line.replace(indent, ''));
  return (await must('/usr/bin/python3', ['-c', ['import nbd', 'h = nbd.NBD()', connect, ...lines].join('\n')])).trim();
}
