import type { Readable } from 'node:stream';
import { ConnectionLostError } from '../base/errors.js';

const WAKING_EVENTS = ['readable', 'end', 'close'];

/** The next `length` bytes of a stream that is not flowing. What follows them stays in the stream. */
export async function readExactly(stream: Readable, length: number): Promise<Buffer> {
  if (length === 0) return Buffer.alloc(0);
  return new Promise((resolve, reject) => {
    const attempt = (): void => {
      const bytes: Buffer | null = stream.destroyed ? null : stream.read(length);
      if (!bytes && !stream.destroyed && !stream.readableEnded) return;
      for (const event of WAKING_EVENTS) stream.off(event, attempt);
      if (bytes?.length === length) resolve(bytes);
      else reject(stream.errored ?? new ConnectionLostError('the other end closed the connection'));
    };
    for (const event of WAKING_EVENTS) stream.on(event, attempt);
    attempt();
  });
}
