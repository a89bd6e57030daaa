import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Duplex, Readable } from 'node:stream';
import { deferred, ignore } from '../base/async.js';
import { ConnectError, describeCause, RequestRefusedError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { ExitStatus, Session } from '../ssh/connection.js';
import type { SftpHost } from './pool.js';

/** An SFTP server that runs here, with no SSH: the -D of scp and sftp. Its stderr is ours. */
export function programHost(name: string, [program = '', ...args]: string[]): SftpHost {
  return {
    name,
    id: `${name} by ${[program, ...args].join(' ')}`,
    repeatable: false,
    async connect() {
      // In a group of its own, so that Ctrl-C leaves it there to clean up with.
      const child = spawn(program, args, { stdio: ['pipe', 'pipe', 'inherit'], detached: true });
      await once(child, 'spawn').catch((cause: unknown) => {
        throw new ConnectError(`run ${quoted(program)}: ${describeCause(cause)}`, { cause });
      });
      const exited = new Promise<ExitStatus>((resolve) =>
        child.on('exit', (code) => resolve({ code: code ?? undefined })),
      );
      const stream = Duplex.from({ readable: child.stdout, writable: child.stdin });
      let session: Session | undefined = Object.assign(stream, {
        stderr: Readable.from([]),
        exited,
        signal: ignore,
        resize: ignore,
      });
      const closed = deferred<undefined>();
      const refuse = (): Promise<Session> =>
        Promise.reject(new RequestRefusedError(`${quoted(program)} offers only SFTP`));
      return {
        closed: closed.promise,
        exec: refuse,
        async subsystem(_name, options) {
          if (options?.firstBytes) session?.write(options.firstBytes);
          const only = session ?? refuse();
          session = undefined;
          return only;
        },
        close() {
          stream.on('error', ignore).destroy();
          child.unref();
          closed.resolve(undefined);
        },
      };
    },
  };
}
