import { errorCode } from '../base/errors.js';
import { quoted } from '../base/text.js';
import type { Place } from '../files/file-system.js';
import { isWithin } from '../files/paths.js';
import { retrying } from '../files/retry.js';
import { type Attributes, type DirectoryEntry, kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { compileExclusions, type Exclusions } from './exclusions.js';
import type { SourceFile } from './file-copy.js';
import { nameInFolder } from './operands.js';
import type { Run } from './run.js';

const DEEPEST = 256;

/** A source entry that is to be copied. */
export interface Found extends SourceFile {
  kind: 'file' | 'folder' | 'link';
  /** The operand's own name. */
  operand: string;
  /** From the operand down; empty for the operand itself. */
  relative: string;
  /** The real paths of the folders in which a link was followed on the way here. */
  linkedFrom: string[];
}

/** Decides what each entry of a source tree is, and whether it is copied. */
export class Walker {
  private readonly excluded: Exclusions;

  constructor(private readonly run: Run) {
    this.excluded = compileExclusions(run.options.exclude);
  }

  async operand({ files, path }: Place): Promise<Found | undefined> {
    const attributes = await (this.run.options.links ? files.lstat(path) : files.stat(path));
    const isFolder = kindOf(attributes) === 'folder';
    const operand = nameInFolder(path);
    if (this.excluded(operand, '', isFolder)) return undefined;
    if (isFolder && !this.run.options.recursive) {
      throw new FileError('copy', files.label(path), 'it is a folder', 'EISDIR', {
        hint: `${this.run.options.fromProgram ? 'Set recursive' : 'Add -r'} to copy it with all that it holds.`,
      });
    }
    return classify({ files, path, attributes, operand, relative: '', linkedFrom: [] });
  }

  /** Hands each batch of a folder's entries to `take` once, even if the listing has to be made again after a drop. */
  async list(folder: Found, take: (entries: DirectoryEntry[]) => Promise<void>): Promise<void> {
    const seen = new Set<string>();
    await retrying(async () => {
      for await (const batch of folder.files.list(folder.path)) {
        this.run.signal.throwIfAborted();
        await take(batch.filter(({ name }) => !seen.has(name) && seen.add(name)));
      }
    });
  }

  /** Undefined for an entry that is left out on purpose. */
  async entry(parent: Found, path: string, { name, attributes: listed }: DirectoryEntry): Promise<Found | undefined> {
    const { files, operand } = parent;
    const relative = parent.relative ? `${parent.relative}/${name}` : name;
    let attributes: Attributes = listed;
    let { linkedFrom } = parent;
    if (this.excluded(operand, relative, kindOf(listed) === 'folder')) return undefined;
    if (kindOf(listed) === 'unknown' || listed.size === undefined) attributes = await files.lstat(path);
    const kind = kindOf(attributes);
    if (this.run.options.skipSpecialFiles && !['file', 'folder', 'unknown'].includes(kind))
      return void this.run.warn(`${quoted(files.label(path))} is a ${kind}, and is left out`);
    if (kind === 'link' && !this.run.options.links) {
      attributes = await files.stat(path).catch((error: unknown) => {
        throw errorCode(error) === 'ENOENT'
          ? new FileError('copy', files.label(path), 'the link leads nowhere', 'ENOENT')
          : error;
      });
      if (kindOf(attributes) === 'folder') {
        const [here, there] = await Promise.all([files.realpath(parent.path), files.realpath(path)]);
        linkedFrom = [...linkedFrom, here];
        if (linkedFrom.some((ancestor) => isWithin(ancestor, there)))
          throw new FileError('copy', files.label(path), 'the link makes a loop', 'ELOOP');
      }
    }
    if (kindOf(attributes) === 'folder') {
      if (this.excluded(operand, relative, true)) return undefined;
      if (relative.split('/').length > DEEPEST)
        throw new FileError('copy', files.label(path), `folders are nested more than ${DEEPEST} deep`);
    }
    return classify({ files, path, attributes, operand, relative, linkedFrom });
  }
}

function classify(found: Omit<Found, 'kind'>): Found {
  const kind = kindOf(found.attributes);
  // A server that tells no type has only files to offer.
  if (kind === 'unknown') return { ...found, kind: 'file' };
  if (kind === 'file' || kind === 'folder' || kind === 'link') return { ...found, kind };
  throw new FileError('copy', found.files.label(found.path), `it is a ${kind}, not a regular file`);
}
