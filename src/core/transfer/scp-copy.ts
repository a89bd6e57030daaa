import type { Readable, Writable } from 'node:stream';
import { ignore } from '../base/async.js';
import { MiB } from '../base/bytes.js';
import { ConnectionLostError, TshError, toError } from '../base/errors.js';
import { Tail } from '../base/tail.js';
import { quoted } from '../base/text.js';
import { localFiles } from '../files/local.js';
import type { SftpHost } from '../files/pool.js';
import { pathWord, patternWord, scpCommand } from '../scp/command.js';
import { ScpReceiver } from '../scp/receiver.js';
import { ScpSender } from '../scp/sender.js';
import { Answer, ScpWarning, ScpWire } from '../scp/wire.js';
import type { Session } from '../ssh/connection.js';
import { openJournal } from './journal.js';
import { expandHome, expandSources, nameInFolder, pairUp } from './operands.js';
import { type CopyOptions, refuseOptions } from './options.js';
import { Run } from './run.js';
import { askedFor, fileSink, receiveByScp, relaySink, type ScpSink } from './scp-receive.js';
import { ScpSend } from './scp-send.js';
import type { ScpSide, Side } from './sides.js';
import type { Transfer } from './transfer.js';
import { TreeCopy } from './tree-copy.js';

export interface ScpOptions {
  /** Take whatever names the server sends: scp's -T. */
  anyNames?: boolean;
  /** Leave brackets in a target unquoted, for a wrapper that splits the command without a shell. */
  bareBrackets?: boolean;
}

const NEEDS_SFTP = { sync: '--sync', verify: '--verify', links: '--links', dryRun: '--dry-run' } as const;
const NEEDS_SFTP_AT_TARGET = { sparse: '--sparse', fsync: '--fsync' } as const;
/** What one connection carries on a long link. */
const RECEIVE_WINDOW = 4 * MiB;

/** A copy in which at least one host is spoken to in the SCP protocol. */
export async function copyByScp(
  run: Run,
  sources: [Side, string][],
  [to, path]: [Side, string],
  options: ScpOptions,
): Promise<void> {
  refuseOptions(run.options, { ...NEEDS_SFTP, ...(to.files ? {} : NEEDS_SFTP_AT_TARGET) }, 'the SCP protocol');
  run.begin([...sources.map(([side]) => side), to].flatMap((side) => side.files ?? []));
  const intoFolder = run.options.intoFolder === true || sources.length > 1;
  const pull = (from: ScpSide, pattern: string, sink: ScpSink): Promise<void> =>
    converse(run, from, scpCommand(run.options, '-f', patternWord(pattern)), async (wire) =>
      receiveByScp(
        run,
        await ScpReceiver.start(wire),
        `${from.name}:${pattern}`,
        sink,
        options.anyNames ? undefined : askedFor(pattern),
      ),
    );

  if (to.files) {
    const target = await expandHome({ files: to.files, path });
    const journal = await openJournal(run, ['scp', to.files.id, target.path], to.files);
    const sink = await fileSink(run, journal, target, intoFolder);
    for (const [from, source] of sources) {
      if (from.files) {
        const pairs = await pairUp(
          run,
          journal,
          await expandSources(run, [{ files: from.files, path: source }]),
          target,
          true,
        );
        await TreeCopy.perform(run, pairs, to.files, journal);
      } else {
        await pull(from, source, sink);
      }
    }
    await sink.finish();
    return journal.complete(run);
  }

  const label = `${to.name}:${path}`;
  const folder = intoFolder || sources.some(([side, source]) => side.files && nameInFolder(source) === '.');
  const command = scpCommand({ ...run.options, folder }, '-t', pathWord(path, options.bareBrackets ? '[]' : ''));
  await converse(run, to, command, async (wire) => {
    const sender = await ScpSender.start(wire);
    for (const [from, source] of sources) {
      if (from.files)
        await new ScpSend(run, sender, label).send(await expandSources(run, [{ files: from.files, path: source }]));
      else await pull(from, source, relaySink(run, sender, label));
    }
  });
}

/** Has one host copy straight to another with its own scp: scp's -R. `target` is as that scp is to be given it. */
export function copyDirectly(
  sources: { host: SftpHost; path: string }[],
  target: string,
  options: CopyOptions,
): Transfer {
  const labels = {
    source: sources.map(({ host, path }) => `${host.name}:${path}`).join(' '),
    target,
  };
  return new Run(labels, options, async (run) => {
    const unsupported = { ...NEEDS_SFTP, ...NEEDS_SFTP_AT_TARGET, exclude: '--exclude' } as const;
    refuseOptions(options, unsupported, '-R');
    const limit = options.bytesPerSecond ? ['-l', String(Math.ceil(options.bytesPerSecond / 128))] : [];
    for (const { host, path } of sources) {
      const connection = await host.connect({ signal: run.signal });
      run.atEnd(() => connection.close());
      run.begin();
      const source = /^[/~]/.test(path) ? patternWord(path) : `./${patternWord(path)}`;
      const command = scpCommand(
        { ...options, folder: sources.length > 1 },
        ...limit,
        '--',
        source,
        pathWord(`/${target}`).slice(1),
      );
      await converse(run, { name: host.name, connection }, command, async () => {});
    }
  });
}

/** The far end of somebody's scp: its -f, which sends `paths`, or its -t, which receives into the one path. */
export function serveScp(
  role: 'from' | 'to',
  paths: string[],
  input: Readable,
  output: Writable,
  options: CopyOptions,
): Transfer {
  return new Run({ source: role, target: paths.join(' ') }, options, async (run) => {
    const wire = new ScpWire(input, output, 'the client');
    run.begin();
    if (role === 'from') {
      return new ScpSend(run, await ScpSender.start(wire), 'the client', true).send(
        paths.map((path) => ({ files: localFiles, path })),
      );
    }
    const [path = '.', ...others] = paths;
    const journal = await openJournal(run, ['scp', process.cwd(), path], localFiles);
    const opening =
      others.length > 0
        ? Promise.reject(new TshError('ambiguous target'))
        : fileSink(run, journal, { files: localFiles, path }, options.intoFolder === true);
    const sink = await opening.catch(async (error: unknown) => {
      await wire.reply(toError(error).message, Answer.FATAL);
      run.fail(path, error);
    });
    if (sink) await receiveByScp(run, await ScpReceiver.start(wire), 'the client', sink);
    await sink?.finish();
    await journal.complete(run);
  });
}

/** Runs scp on a host, talks to it, and holds it to account for how it ends. */
async function converse(
  run: Run,
  { name, connection }: ScpSide,
  command: string,
  talk: (wire: ScpWire) => Promise<void>,
): Promise<void> {
  const session: Session = await connection.exec(command);
  session.on('error', ignore).setReceiveWindow?.(RECEIVE_WINDOW);
  const stderr = new Tail(session.stderr);
  const failuresBefore = run.failures.length;
  try {
    await talk(new ScpWire(session, session, name));
    session.end().resume();
    const { code, signal } = await session.exited;
    const said = stderr.summary;
    // scp also ends with 1 when we have turned an entry down, for a failure or for --exclude.
    const explained = code === 1 && (run.failures.length > failuresBefore || (run.options.exclude?.length && !said));
    if ((code || signal) && !explained)
      throw new ScpWarning(`run scp on ${quoted(name)}: ${said || `it ended with ${signal ?? `status ${code}`}`}`);
  } catch (error) {
    if (error instanceof ConnectionLostError && stderr.summary) error.message += `: ${stderr.summary}`;
    if (!(error instanceof ScpWarning)) throw error;
    run.fail(`${name}:`, error);
  } finally {
    session.destroy();
  }
}
