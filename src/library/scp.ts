import { Readable } from 'node:stream';
import { abortable, ignore } from '../core/base/async.js';
import { KiB } from '../core/base/bytes.js';
import { ConnectionLostError, RequestRefusedError, TshError, toError, UsageError } from '../core/base/errors.js';
import { Tail } from '../core/base/tail.js';
import { quoted } from '../core/base/text.js';
import { isPlainName } from '../core/files/paths.js';
import { pathWord, patternWord, scpCommand } from '../core/scp/command.js';
import type { ScpEntry } from '../core/scp/entry.js';
import { ScpReceiver } from '../core/scp/receiver.js';
import { ScpSender } from '../core/scp/sender.js';
import { ScpWarning, ScpWire } from '../core/scp/wire.js';
import type { Connection } from '../core/ssh/connection.js';
import { askedFor } from '../core/transfer/scp-receive.js';
import * as is from './checks.js';
import { startSession } from './session.js';

const PIECE_SIZE = 64 * KiB;

export interface ScpOptions {
  /** scp's -p: pulled entries have their times, and pushed ones get their modes exactly. */
  preserve?: boolean;
  signal?: AbortSignal;
}

export interface ScpPullOptions extends ScpOptions {
  /** Offer folders too. */
  recursive?: boolean;
  /** Hears of each thing that the server could not send. Without it, the first is thrown after the last entry. */
  onError?(error: Error): void;
}

const SHAPE: is.Shape<ScpOptions> = { preserve: is.boolean, signal: is.signal };
const isPullOptions = is.options<ScpPullOptions>({ ...SHAPE, recursive: is.boolean, onError: is.callback });
const isTimes = is.options({ atime: is.seconds, mtime: is.seconds }, 'atime', 'mtime');
const isEntry = is.options<Pushed>({ name: is.text, mode: is.uint32, times: isTimes }, 'name');

interface Announced {
  /** One name, with no slash. */
  name: string;
  mode: number;
  /** In seconds. */
  times?: { atime: number; mtime: number };
}

interface Offered extends Announced {
  /** `name`, after those of the accepted folders that it lies in. It cannot lead upwards. */
  path: string;
  /** The server skips the entry, and all in it. */
  deny(reason?: string): Promise<void>;
}

export interface ScpFile extends Offered {
  kind: 'file';
  size: number;
  /** The file's content. What is unread when the next entry is asked for is dropped. */
  accept(): Promise<Readable>;
}

export interface ScpFolder extends Offered {
  kind: 'folder';
  /** The folder's entries come next. */
  accept(): Promise<void>;
}

type Pushed = Pick<Announced, 'name'> & Partial<Announced>;

/** One call at a time. A RequestRefusedError means that the server denied this entry, and others may follow. */
export interface ScpPush {
  /** A stream needs its `size` beforehand. */
  file(entry: Pushed & { size?: number }, content: string | Uint8Array | AsyncIterable<Uint8Array>): Promise<void>;
  /** What `fill` pushes goes into the folder. */
  folder(entry: Pushed, fill?: () => Promise<unknown>): Promise<void>;
}

/** The server's scp, from its start to its exit. */
async function startScp(connection: Connection, host: string, command: string, signal?: AbortSignal) {
  const session = await startSession(connection, 'exec', command, { signal });
  const stderr = new Tail(session.stderr);
  const failure = (otherwise: string): TshError =>
    new TshError(`run scp on ${quoted(host)}: ${stderr.summary || otherwise}`);
  return {
    wire: new ScpWire(session, session, host),
    /** scp ends with 1 whenever an entry was denied, or could not be sent. */
    async finish(anyDenied: boolean): Promise<void> {
      session.end().resume();
      const { code, signal } = await session.exited;
      if (signal || (code && !(code === 1 && anyDenied))) throw failure(`it ended with ${signal ?? `status ${code}`}`);
    },
    /** Core's errors as the library's. The wire calls any early end a lost connection, but scp may just have quit. */
    explain(error: unknown): unknown {
      if (signal?.aborted) return signal.reason;
      if (error instanceof ScpWarning) return new RequestRefusedError(error.message);
      return error instanceof ConnectionLostError && session.readableEnded ? failure('it ended early') : error;
    },
    stop: (): void => void session.destroy(),
  };
}

/** @internal */
export async function push(
  connection: Connection,
  host: string,
  folder: string,
  send: (push: ScpPush) => Promise<unknown>,
  options: ScpOptions = {},
): Promise<void> {
  const { preserve, signal } = is.options(SHAPE)('options', options);
  is.callback('send', send);
  // Told of no folder, scp would write every file over the last, under the missing folder's name.
  const command = scpCommand({ recursive: true, preserve, folder: true }, '-t', pathWord(is.text('folder', folder)));
  const scp = await startScp(connection, host, command, signal);
  let busy = false;
  let anyDenied = false;
  const step = async <T>(talk: () => Promise<T>): Promise<T> => {
    if (busy) throw new UsageError('SCP takes one entry at a time: await each before the next');
    busy = true;
    try {
      return await talk();
    } catch (error) {
      anyDenied = true;
      throw scp.explain(error);
    } finally {
      busy = false;
    }
  };
  try {
    const sender = await step(() => ScpSender.start(scp.wire));
    const sending = send({
      file: (entry, content) => step(() => sendFile(sender, entry, content)),
      async folder(entry, fill) {
        await step(() => sender.announce(toEntry(entry, { kind: 'folder', mode: 0o755, size: 0 })));
        const leave = (): Promise<void> => step(() => sender.leaveFolder());
        await (async () => fill?.())().then(leave, async (error: unknown) => {
          await leave().catch(ignore);
          throw error;
        });
      },
    });
    await abortable(sending, signal);
    await step(() => scp.finish(anyDenied));
  } finally {
    scp.stop();
  }
}

/** Other fields are let be, so that a pulled entry can be pushed on. */
function toEntry(pushed: Pushed, usual: Pick<ScpEntry, 'kind' | 'mode' | 'size'>): ScpEntry {
  const { name, mode = usual.mode, times } = pushed;
  isEntry('entry', { name, mode, times });
  if (!isPlainName(name) || name.includes('\n'))
    throw new UsageError(`push ${quoted(name)}: SCP takes one name, with no slash or line break`);
  return { ...usual, name, mode, times };
}

async function sendFile(sender: ScpSender, ...[entry, content]: Parameters<ScpPush['file']>): Promise<void> {
  const whole =
    typeof content === 'string' ? Buffer.from(content) : content instanceof Uint8Array ? content : undefined;
  const size = entry.size ?? whole?.length;
  if (size === undefined) throw new UsageError(`push ${quoted(entry.name)}: a stream needs its size`);
  await sender.announce(toEntry(entry, { kind: 'file', mode: 0o644, size: is.count('size', size) }));
  let left = size;
  try {
    for await (const piece of whole ? [whole] : (content as AsyncIterable<Uint8Array>)) {
      const bytes = Buffer.isBuffer(piece) ? piece : Buffer.from(piece);
      left -= bytes.length;
      // The server would read the excess as the protocol's next lines.
      if (left < 0) break;
      await sender.write([bytes]);
    }
    if (left !== 0) throw new UsageError(`push ${quoted(entry.name)}: its content is not of the size given, ${size}`);
  } catch (error) {
    await sender.endFile(toError(error).message).catch(ignore);
    throw error;
  }
  await sender.endFile();
}

/** @internal */
export async function* pull(
  connection: Connection,
  host: string,
  pattern: string,
  options: ScpPullOptions = {},
): AsyncGenerator<ScpFile | ScpFolder> {
  const { signal, onError, ...flags } = isPullOptions('options', options);
  is.text('pattern', pattern);
  const scp = await startScp(connection, host, scpCommand(flags, '-f', patternWord(pattern)), signal);
  const wasAskedFor = askedFor(pattern);
  const folders: string[] = [];
  let firstWarning: ScpWarning | undefined;
  let anyDenied = false;
  try {
    const receiver = await ScpReceiver.start(scp.wire);
    for (let step = await receiver.next(); step; step = await receiver.next()) {
      if (step.kind === 'warning') {
        firstWarning ??= step.error;
        onError?.(scp.explain(step.error) as Error);
      } else if (step.kind === 'leave') folders.pop();
      else {
        if ((folders.length === 0 && !wasAskedFor(step.name)) || (step.kind === 'folder' && !flags.recursive))
          await receiver.abort(`it sent ${quoted(step.name)}, which was not asked for`);
        const offer = new Offer(receiver, step, scp.explain);
        yield offer.present([...folders, step.name].join('/'));
        if (!(await offer.settle())) anyDenied = true;
        else if (step.kind === 'folder') folders.push(step.name);
      }
    }
    if (firstWarning && !onError) throw firstWarning;
    await scp.finish(anyDenied || firstWarning !== undefined);
  } catch (error) {
    throw scp.explain(error);
  } finally {
    scp.stop();
  }
}

/** One entry of a pull, from its announcement to the point where the next may be read. */
class Offer {
  private answer?: 'accepted' | 'denied';
  private content?: Readable;
  /** The last use of the wire, which must be over before the next begins. */
  private talking: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly receiver: ScpReceiver,
    private readonly entry: ScpEntry,
    private readonly explain: (error: unknown) => unknown,
  ) {}

  present(path: string): ScpFile | ScpFolder {
    const { kind, name, mode, size, times } = this.entry;
    const common = { name, path, mode, times, deny: (reason?: string) => this.deny(reason) };
    if (kind === 'folder') return { ...common, kind, accept: () => this.accept() };
    const content = this.open();
    return { ...common, kind, size, accept: () => this.accept().then(() => content) };
  }

  /** Returns whether the entry was accepted. */
  async settle(): Promise<boolean> {
    if (!this.answer) await this.deny();
    this.content?.destroy();
    await this.talking.catch(ignore);
    if (this.answer === 'denied') return false;
    if (this.entry.kind === 'file') await this.receiver.endFile();
    return true;
  }

  private accept(): Promise<void> {
    return this.decide('accepted', () => this.receiver.accept(this.entry));
  }

  private deny(reason = 'not wanted'): Promise<void> {
    return this.decide('denied', () => this.receiver.deny(`${this.entry.name}: ${reason}`));
  }

  private async decide(answer: 'accepted' | 'denied', tell: () => Promise<void>): Promise<void> {
    if (this.answer) throw new UsageError(`pull ${quoted(this.entry.name)}: it is already ${this.answer}`);
    this.answer = answer;
    await this.talk(tell());
  }

  private open(): Readable {
    const next = async (): Promise<Buffer | null> => {
      const pieces = await this.receiver.read(PIECE_SIZE);
      if (pieces.length > 0) return Buffer.concat(pieces);
      // The stream ends only once the server has vouched for what it sent.
      await this.receiver.confirm();
      return null;
    };
    const content: Readable = new Readable({
      read: () =>
        void this.talk(next()).then(
          (piece) => content.push(piece),
          (error: Error) => content.destroy(error),
        ),
    });
    this.content = content;
    return content;
  }

  private talk<T>(work: Promise<T>): Promise<T> {
    this.talking = work;
    return work.catch((error: unknown) => Promise.reject(this.explain(error)));
  }
}
