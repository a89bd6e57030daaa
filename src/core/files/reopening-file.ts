import { ignore } from '../base/async.js';
import type { Attributes } from '../sftp/attributes.js';
import type { OpenFile } from './file-system.js';
import { isPassingLoss, retrying } from './retry.js';

/** An open file that outlives a lost connection: it is opened again, and what was unanswered is repeated. */
export class ReopeningFile implements OpenFile {
  /** Whether it has been opened again, so that writes from before have no close to vouch for them. */
  reopened = false;
  private current: Promise<OpenFile>;
  private closed = false;

  constructor(
    first: OpenFile,
    private readonly reopen: () => Promise<OpenFile>,
  ) {
    this.current = Promise.resolve(first);
  }

  read(offset: number, length: number): Promise<Buffer[]> {
    return this.use((file) => file.read(offset, length));
  }

  write(offset: number, pieces: readonly Buffer[]): Promise<void> {
    return this.use((file) => file.write(offset, pieces));
  }

  stat(): Promise<Attributes> {
    return this.use((file) => file.stat());
  }

  setAttributes(attributes: Attributes): Promise<void> {
    return this.use((file) => file.setAttributes(attributes));
  }

  sync(): Promise<void> {
    return this.use((file) => file.sync());
  }

  /** A close lost with its connection is no error, but counts as a reopening. */
  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    try {
      await (await this.current).close();
    } catch (error) {
      if (!isPassingLoss(error)) throw error;
      this.reopened = true;
    }
  }

  private use<T>(operation: (file: OpenFile) => Promise<T>): Promise<T> {
    return retrying(async () => {
      if (this.closed) throw new Error('the file is closed');
      const using = this.current;
      try {
        return await operation(await using);
      } catch (error) {
        if (isPassingLoss(error) && using === this.current && !this.closed) {
          this.reopened = true;
          using.then((file) => file.close()).catch(ignore);
          this.current = this.reopen();
          this.current.catch(ignore);
        }
        throw error;
      }
    });
  }
}
