import { TshError, type TshErrorOptions } from '../base/errors.js';
import { printable, quoted } from '../base/text.js';
import { Status } from './protocol.js';

/** An operation on a file failed, here or on a server. `code` is an errno's name. */
export class FileError extends TshError {
  constructor(
    readonly operation: string,
    /** With its host, if it has one. */
    readonly path: string,
    readonly reason: string,
    readonly code?: string,
    options?: TshErrorOptions,
  ) {
    super(`${operation} ${quoted(path)}: ${reason}`, options);
  }
}

// Codes above 8 are from later drafts, and some servers use them with version 3.
const MEANINGS: Record<number, [code: string, reason: string]> = {
  [Status.EOF]: ['EOF', 'end of file'],
  [Status.NO_SUCH_FILE]: ['ENOENT', 'no such file or directory'],
  [Status.PERMISSION_DENIED]: ['EACCES', 'permission denied'],
  [Status.FAILURE]: ['EIO', 'the server reports a failure'],
  // OpenSSH answers this for ENAMETOOLONG and EINVAL.
  [Status.BAD_MESSAGE]: ['EINVAL', 'name too long, or invalid request'],
  6: ['ENOTCONN', 'no connection'],
  7: ['ECONNRESET', 'connection lost'],
  [Status.OP_UNSUPPORTED]: ['ENOTSUP', 'not supported by the server'],
  9: ['EBADF', 'invalid handle'],
  10: ['ENOENT', 'no such file or directory'],
  11: ['EEXIST', 'file already exists'],
  12: ['EROFS', 'read-only file system'],
  13: ['ENOMEDIUM', 'no medium in the drive'],
  14: ['ENOSPC', 'no space left'],
  15: ['EDQUOT', 'disk quota exceeded'],
  18: ['ENOTEMPTY', 'directory not empty'],
  19: ['ENOTDIR', 'not a directory'],
  24: ['EISDIR', 'it is a folder'],
};
const STOCK_MESSAGE =
  /^(|failure|no such file( or directory)?|permission denied|bad message|operation unsupported|end of file)$/i;
const LONGEST_MESSAGE = 300;

/** The server answered with a status other than success. */
export class SftpError extends FileError {
  constructor(
    operation: string,
    path: string,
    /** The protocol's SSH_FX_ code. */
    readonly status: number,
    serverMessage = '',
    /** The status that a later draft has for what is known to be the cause. */
    exactStatus = status,
  ) {
    const [code, meaning] = MEANINGS[exactStatus] ?? ['EIO', `SFTP status ${status}`];
    const detail = STOCK_MESSAGE.test(serverMessage) ? '' : printable(serverMessage.slice(0, LONGEST_MESSAGE));
    super(operation, path, detail ? `${meaning} (${detail})` : meaning, code);
  }
}
