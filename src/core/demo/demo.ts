import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, realpath, rm, statfs, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { abortable, ignore } from '../base/async.js';
import { fromBytes, MiB, nativePath } from '../base/bytes.js';
import { describeCause, TshError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { Host } from '../ssh/host.js';
import { resolveHost } from '../ssh/resolve.js';
import { copy } from '../transfer/copy.js';
import type { Transfer } from '../transfer/transfer.js';
import { compareChecksums } from './checksums.js';
import { receivedFolder } from './layout.js';
import { writeSamples } from './samples.js';
import type { ServerAccess } from './ssh-server.js';

const SAMPLES_SIZE = 512 * MiB;
const ELSEWHERE = 'Set TMPDIR to another folder.';

export interface Demo {
  copy(): Transfer;
  /** Checks that `count` files have arrived, each with its original's checksum. */
  verify(count: number): Promise<void>;
}

/** Runs `use` with a server ready to receive `path`, or else made-up files, and then removes every trace. */
export async function withDemo<T>(
  path: string | undefined,
  signal: AbortSignal,
  use: (demo: Demo) => Promise<T>,
): Promise<T> {
  const folder = await mkdtemp(join(resolve(tmpdir()), 'tsh-demo-')).catch((cause: unknown) => {
    throw new TshError(`make a folder in ${quoted(tmpdir())}: ${describeCause(cause)}`, { hint: ELSEWHERE, cause });
  });
  const server = forkServer(folder);
  const ended = once(server, 'exit').catch(ignore);
  const access = accessTo(server);
  access.catch(ignore);
  try {
    await mkdir(receivedFolder(folder));
    const source = path === undefined ? await makeSamples(folder, signal) : await checkedSource(path, folder);
    const host = await hostFor(await abortable(access, signal), folder);
    const name = basename(resolve(source));
    const options = { recursive: true, stateFolder: join(folder, 'state'), signal };
    return await use({
      copy: () => withoutHints(copy([{ path: source }], { host, path: `/${name}` }, options)),
      async verify(count) {
        const found = count > 0 ? await compareChecksums(source, join(receivedFolder(folder), name), signal) : 0;
        if (found !== count) throw new TshError(`verify ${quoted(source)}: ${found} of ${count} files arrived`);
      },
    });
  } finally {
    if (server.connected) server.disconnect();
    await ended;
    await rm(folder, { recursive: true, force: true });
  }
}

/** The engine's hints tell how to carry on, but the demo keeps nothing to carry on from. */
function withoutHints(transfer: Transfer): Transfer {
  const dropHint = (error: unknown): void => {
    if (error instanceof TshError) error.hint = undefined;
  };
  transfer.subscribe((event) => event.type === 'failure' && dropHint(event.error));
  transfer.done.catch(dropHint);
  return transfer;
}

/** A process of its own gives the server another core, and keeps it from the terminal's signals. */
function forkServer(folder: string): ChildProcess {
  const program = fileURLToPath(new URL('./demo-server.js', import.meta.url));
  return fork(program, [folder], { detached: true, execArgv: [], stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
}

function accessTo(server: ChildProcess): Promise<ServerAccess> {
  return new Promise((ready, fail) => {
    const failed = (cause: string): void => fail(new TshError(`start the demo's server: ${cause}`));
    server.on('message', ready);
    server.on('error', (error) => failed(describeCause(error)));
    server.on('exit', (status, signal) => failed(`it ended with ${signal ?? `status ${status}`}`));
  });
}

async function makeSamples(folder: string, signal: AbortSignal): Promise<string> {
  const { bavail, bsize } = await statfs(folder);
  const samples = join(folder, 'samples');
  // With their copies, they take at most half of the free space.
  await writeSamples(samples, Math.min(SAMPLES_SIZE, (bavail * bsize) / 4), signal);
  return samples;
}

async function checkedSource(path: string, folder: string): Promise<string> {
  const real = await realpath(nativePath(path), 'buffer').catch((cause: unknown) => {
    throw new TshError(`read ${quoted(path)}: ${describeCause(cause)}`, { cause });
  });
  if (relative(fromBytes(real), await realpath(folder)).startsWith('../')) return path;
  throw new TshError(`copy ${quoted(path)}: the copy would be made inside it`, { hint: ELSEWHERE });
}

/** Logs in as to any host, but with the demo's folder as the home: no config, agent or key of the user's is read. */
async function hostFor({ port, hostKey, privateKey }: ServerAccess, folder: string): Promise<Host> {
  await writeFile(join(folder, 'key'), privateKey, { mode: 0o600 });
  await writeFile(join(folder, 'known_hosts'), `[127.0.0.1]:${port} ${hostKey}\n`);
  return resolveHost(
    { host: 'demo', user: 'demo', port },
    {
      configFile: 'none',
      transport: 'builtin',
      env: { HOME: folder },
      sshOptions: [
        'HostName=127.0.0.1',
        'IdentityFile=~/key',
        'IdentitiesOnly=yes',
        'UserKnownHostsFile=~/known_hosts',
        'GlobalKnownHostsFile=none',
        'StrictHostKeyChecking=yes',
      ],
    },
  );
}
