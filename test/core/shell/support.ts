import { PassThrough } from 'node:stream';
import { programHost } from '../../../src/core/files/program-host.js';
import { RemoteFileSystem } from '../../../src/core/files/remote.js';
import { scriptLines } from '../../../src/core/shell/script.js';
import { Shell } from '../../../src/core/shell/shell.js';
import { runBatch } from '../../../src/tui/sftp/batch.js';
import { PlainFrontend } from '../../../src/tui/sftp/plain-frontend.js';
import { Terminal } from '../../../src/tui/terminal.js';
import { onCleanUp, scratchFolder, writeFiles } from '../../support/scratch.js';
import { SFTP_SERVER } from '../../support/sshd.js';

function recorder() {
  const stream = new PassThrough();
  const pieces = [];
  stream.on('data', (piece) => pieces.push(piece));
  return { stream: stream as never, take: () => Buffer.concat(pieces.splice(0)) };
}

/** A shell in this process, on a real sftp-server that starts in `remote`. */
export async function openShell({
  remote = scratchFolder(),
  local = scratchFolder(),
  remoteFiles = {},
  localFiles = {},
  serverFlags = [],
  host = programHost('far', [SFTP_SERVER, '-d', remote, ...serverFlags]),
  env = {},
  transfers = {},
  quiet = false,
} = {}) {
  writeFiles(remote, remoteFiles);
  writeFiles(local, localFiles);
  const [out, err] = [recorder(), recorder()];
  const environment = { ...process.env, SHELL: '/bin/sh', VISUAL: '', ...env };
  const frontend = new PlainFrontend({
    title: 'tsh sftp',
    terminal: new Terminal(err.stream, environment),
    stdout: out.stream,
    env: environment,
    verbose: false,
    liveView: false,
    commandsOnStdin: true,
  });
  const files = await RemoteFileSystem.connect(host);
  onCleanUp(() => files.close());
  const settings = { quiet, progress: false, transfers, env: environment, localFolder: local };
  const shell = await Shell.start(files, frontend, settings);
  const { signal } = new AbortController();
  const outputs = async () => {
    await new Promise(setImmediate);
    const bytes = out.take();
    return { stdout: bytes.toString(), stderr: err.take().toString(), bytes };
  };
  return {
    shell,
    remote,
    local,
    /** One line. */
    run: async (line) => ({ ok: await shell.run(line, signal), ...(await outputs()) }),
    batch: async (script, strict = true) => ({
      status: await runBatch(shell, scriptLines([Buffer.from(script)]), { strict, signal }),
      ...(await outputs()),
    }),
  };
}
