import { errorCode } from '../../base/errors.js';
import { ifRefused } from '../../files/file-system.js';
import { type FileKind, kindOf } from '../../sftp/attributes.js';
import { FileError } from '../../sftp/errors.js';
import type { Call } from '../call.js';

/**
 * For `.catch()`. SFTP 3 has one status, "failure", for most causes, so this looks at what is at `path` and lets
 * `cause` say what that means for the request.
 */
export function explained(
  call: Call,
  path: string,
  cause: (kind: FileKind) => string | false,
): (error: unknown) => Promise<never> {
  return async (error) => {
    // A server that gave words of its own has them in brackets.
    if (!(error instanceof FileError) || errorCode(error) !== 'EIO' || error.reason.endsWith(')')) throw error;
    const existing = await call.remote.files.lstat(path).catch(ifRefused);
    const reason = existing && cause(kindOf(existing));
    throw reason ? new FileError(error.operation, error.path, reason, error.code, { cause: error }) : error;
  };
}
