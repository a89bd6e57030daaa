import { TshError } from '../base/errors.js';
import { type FileSystem, ifRefused } from '../files/file-system.js';
import { glob } from '../files/glob.js';
import { joinPath, resolvePath } from '../files/paths.js';
import { retrying } from '../files/retry.js';
import { escapeGlob, hasWildcard, unescapeGlob } from '../files/wildcards.js';
import { type Attributes, kindOf } from '../sftp/attributes.js';
import { FileError } from '../sftp/errors.js';
import { startsAtHome, type Word } from './words.js';

export interface Match {
  path: string;
  /** Of the entry itself, not of what a link points to. */
  attributes: Attributes;
}

/** This machine or the server, with the shell's working folder there. Every path that it returns is absolute. */
export class Side<Files extends FileSystem = FileSystem> {
  constructor(
    readonly files: Files,
    readonly home: string,
    public folder: string,
  ) {}

  /** The one path that a word names. With no word, the working folder. */
  path(word?: Word): string {
    if (!word) return this.folder;
    if (word.text === '') throw new TshError('a path is empty');
    return startsAtHome(word) ? fromHome(this.home, word.text) : resolvePath(this.folder, word.text);
  }

  /** The paths that a pattern stands for. One with no wildcard is not looked for, and no match is an error. */
  async paths(operation: string, word: Word): Promise<string[]> {
    return (await this.expand(operation, word, false)).map(({ path }) => path);
  }

  /** As paths(), but each is known to exist. Of sftp's commands, only ls gives braces a meaning. */
  async matches(operation: string, word: Word, { braces = false } = {}): Promise<Match[]> {
    const expanded = await this.expand(operation, word, braces);
    const looks = await Promise.allSettled(
      expanded.map(async ({ path, attributes }) => ({
        path,
        attributes: attributes?.mode === undefined ? await this.files.lstat(path) : attributes,
      })),
    );
    const found = looks.flatMap((look) => (look.status === 'fulfilled' ? [look.value] : []));
    const errors = looks.flatMap((look) => (look.status === 'rejected' ? [look.reason] : []));
    errors.forEach(ifRefused);
    if (found.length > 0) return found;
    throw asFailureOf(operation, errors[0]);
  }

  /** With the attributes of what a link leads to, if it leads anywhere. */
  async followed({ path, attributes }: Match): Promise<Match> {
    const beyond = kindOf(attributes) === 'link' ? await this.files.stat(path).catch(ifRefused) : undefined;
    return { path, attributes: beyond ?? attributes };
  }

  /** A path as a person who typed `word` expects to see it: relative if that was. */
  shown(path: string, word?: Word): string {
    if (word && (word.text.startsWith('/') || startsAtHome(word))) return path;
    const prefix = joinPath(this.folder, '');
    return path.startsWith(prefix) ? path.slice(prefix.length) : path;
  }

  async enter(path: string, signal: AbortSignal): Promise<void> {
    const [real, attributes] = await Promise.all([this.files.realpath(path), this.files.stat(path)]).catch((error) => {
      throw asFailureOf('change to', error);
    });
    if (kindOf(attributes) !== 'folder')
      throw new FileError('change to', this.files.label(path), 'it is not a folder', 'ENOTDIR');
    signal.throwIfAborted();
    this.folder = real;
  }

  private async expand(operation: string, word: Word, braces: boolean): Promise<(Partial<Match> & { path: string })[]> {
    const typed = braces
      ? word.pattern
      : word.pattern.replace(/\\.|([{}])/gs, (all, brace) => (brace ? `\\${all}` : all));
    // This refuses an empty word, which would otherwise stand for the working folder.
    const named = this.path(word);
    const pattern = startsAtHome(word)
      ? fromHome(escapeGlob(this.home), typed)
      : resolvePath(escapeGlob(this.folder), typed);
    const found = await retrying(() => glob(this.files, pattern));
    if (found.length > 0) return found;
    // As in a shell, a pattern that matches nothing may be a name, such as "report[1].pdf".
    const path = unescapeGlob(pattern);
    const attributes = hasWildcard(pattern) ? await this.files.lstat(path).catch(ifRefused) : undefined;
    if (attributes) return [{ path, attributes }];
    throw new FileError(operation, this.files.label(named), 'no such file or directory', 'ENOENT');
  }
}

export async function isFolder(files: FileSystem, path: string): Promise<boolean> {
  return kindOf((await files.stat(path).catch(ifRefused)) ?? {}) === 'folder';
}

function fromHome(home: string, path: string): string {
  return path === '~' ? home : joinPath(home, path.slice('~/'.length));
}

/** Names what the person asked for, in place of the request that happened to fail. */
export function asFailureOf(operation: string, error: unknown): unknown {
  return error instanceof FileError
    ? new FileError(operation, error.path, error.reason, error.code, { cause: error })
    : error;
}
