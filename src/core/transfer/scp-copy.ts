import { TshError } from '../base/errors.js';
import type { Run } from './run.js';
import type { Side } from './sides.js';

export async function copyByScp(_run: Run, _from: [Side, string][], _to: [Side, string]): Promise<void> {
  throw new TshError('copy: the server has no SFTP');
}
