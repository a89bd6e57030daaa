import { toBytes } from '../base/bytes.js';
import { RequestRefusedError } from '../base/errors.js';
import { shellQuote } from '../base/text.js';
import type { SftpConnection } from './carrier.js';

const MOST_OUTPUT = 64 * 1024;

/** SHA-256 of a file's first bytes, worked out by the server, or undefined if it has no shell or no such tool. */
export async function remoteChecksum(
  connection: SftpConnection,
  path: string,
  length: number,
): Promise<string | undefined> {
  // The script goes to sh's stdin, so the path never meets a login shell, whose quoting may be csh's or fish's.
  const script = `exec <${shellQuote(path)} && head -c 1 </dev/null && head -c ${length} | { sha256sum || shasum -a 256 || openssl dgst -sha256 -r; }`;
  try {
    const session = await connection.exec('sh');
    session.stderr.resume();
    session.end(toBytes(`(${script})\n`));
    let output = '';
    for await (const piece of session) {
      output += piece;
      if (output.length > MOST_OUTPUT) return undefined;
    }
    return /^[0-9a-f]{64}(?= )/m.exec(output)?.[0];
  } catch (error) {
    if (error instanceof RequestRefusedError) return undefined;
    throw error;
  }
}
