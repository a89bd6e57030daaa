import { TshError } from '../base/errors.js';
import type { Tuning } from '../files/link.js';

export interface CopyOptions {
  recursive?: boolean;
  /** The target must be a folder that exists. */
  intoFolder?: boolean;
  /** Give the copies the sources' modes and times. */
  preserve?: boolean;
  /** Skip files whose size and time match, and keep times so that they match next time. */
  sync?: boolean;
  /** Compare checksums before a file gets its name. */
  verify?: boolean;
  /** Copy links as links rather than follow them. */
  links?: boolean;
  /** Leave holes for runs of zeros. */
  sparse?: boolean;
  /** Flush each file to its disk before it gets its name. */
  fsync?: boolean;
  /** Write under the final name, with no part file. */
  inPlace?: boolean;
  /** Only report what would be copied. */
  dryRun?: boolean;
  /** Patterns of names to leave out. */
  exclude?: string[];
  /** `false` discards what an earlier run of the same copy left. */
  resume?: boolean;
  /** Take a shorter file at the target for the start of the source, after checking that it is: sftp's reget. */
  append?: boolean;
  /** Leave out the links, pipes, sockets and devices in a tree with a warning, and no failure, as sftp does. */
  skipSpecialFiles?: boolean;
  /** Told of each folder as its copy begins. `relative` is the part of `path` below the operand. */
  onFolder?(path: string, relative: string): void;
  bytesPerSecond?: number;
  tuning?: Tuning;
  /** Where journals are kept. By default the user's state folder. */
  stateFolder?: string;
  /** Errors name these options, and not the command's flags. */
  fromProgram?: boolean;
  signal?: AbortSignal;
}

/** Throws if one of `flags` was given, naming it and the `way` of copying that cannot honour it. */
export function refuseOptions(
  options: CopyOptions,
  flags: Partial<Record<keyof CopyOptions, string>>,
  way: string,
): void {
  for (const [option, name] of Object.entries(flags)) {
    const value = options[option as keyof CopyOptions];
    if (Array.isArray(value) ? value.length > 0 : value)
      throw new TshError(`${options.fromProgram ? option : name} is not supported with ${way}`);
  }
}
