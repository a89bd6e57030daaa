import { ignore } from '../core/base/async.js';
import type { FileSystem } from '../core/files/file-system.js';
import { kindOf } from '../core/sftp/attributes.js';
import { SftpError } from '../core/sftp/errors.js';
import { Status } from '../core/sftp/protocol.js';

/** The statuses that later drafts have for these causes (draft-ietf-secsh-filexfer-13, section 9.1). */
const EXACT_STATUS = { EEXIST: 11, ENOTEMPTY: 18, EISDIR: 24 };

/**
 * For `.catch()`. SFTP 3 has one status, "failure", for most causes, and a program needs to tell the usual ones apart.
 * So this looks whether what is at `path` bears out the `suspect`.
 */
export function explained(
  files: FileSystem,
  path: string,
  suspect: keyof typeof EXACT_STATUS,
): (error: unknown) => Promise<never> {
  async function holds(): Promise<boolean> {
    if (suspect !== 'ENOTEMPTY') return kindOf(await files.lstat(path)) === 'folder' || suspect === 'EEXIST';
    for await (const batch of files.list(path)) if (batch.length > 0) return true;
    return false;
  }
  return async (error) => {
    if (!(error instanceof SftpError) || error.status !== Status.FAILURE || !(await holds().catch(ignore))) throw error;
    throw new SftpError(error.operation, error.path, error.status, '', EXACT_STATUS[suspect]);
  };
}
