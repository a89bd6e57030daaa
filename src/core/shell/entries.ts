import { Budget } from '../base/budget.js';
import { TshError } from '../base/errors.js';
import { quoted } from '../base/text.js';
import { ifRefused } from '../files/file-system.js';
import { isPlainName, joinPath } from '../files/paths.js';
import { retrying } from '../files/retry.js';
import { type Attributes, type DirectoryEntry, kindOf } from '../sftp/attributes.js';
import type { SftpClient } from '../sftp/client.js';
import { FileError } from '../sftp/errors.js';
import type { Call } from './call.js';
import type { Match } from './side.js';

const MOST_ENTRIES = 1_000_000;
const DEEPEST = 256;
const FOLDERS_AT_ONCE = 32;
const IDS_A_REQUEST = 1000;

/** All of a remote folder in the server's order, with "." and "..". */
export function readFolder(call: Call, path: string): Promise<DirectoryEntry[]> {
  const read = async (client: SftpClient): Promise<DirectoryEntry[]> => {
    const entries: DirectoryEntry[] = [];
    for await (const batch of client.list(path)) {
      call.signal.throwIfAborted();
      for (const entry of batch) entries.push(entry);
      if (entries.length > MOST_ENTRIES)
        throw new FileError('list', call.remote.files.label(path), 'it has more than a million entries');
    }
    return entries;
  };
  return retrying(() => call.ask(read));
}

export interface Owners {
  owner(attributes: Attributes): string | undefined;
  group(attributes: Attributes): string | undefined;
}

/** The names behind the ids in `all`, if the server tells them. */
export async function lookUpOwners(call: Call, all: Attributes[]): Promise<Owners | undefined> {
  const distinct = (key: 'uid' | 'gid'): number[] => [...new Set(all.flatMap((attributes) => attributes[key] ?? []))];
  const [uids, gids] = [distinct('uid').slice(0, IDS_A_REQUEST), distinct('gid').slice(0, IDS_A_REQUEST)];
  const names = await retrying(() => call.ask((client) => client.namesById(uids, gids))).catch(ifRefused);
  return (
    names && {
      owner: ({ uid = -1 }) => names.users[uids.indexOf(uid)] || undefined,
      group: ({ gid = -1 }) => names.groups[gids.indexOf(gid)] || undefined,
    }
  );
}

export interface TreeNode extends Match {
  name: string;
  /** Of a folder, by name. Absent if it could not be read, which has then been reported. */
  children?: TreeNode[];
}

/** Reads remote trees, many folders at a time. It follows no link. */
export class TreeReader {
  /** How many entries it has found below the tops. */
  count = 0;
  private readonly slots = new Budget(() => FOLDERS_AT_ONCE);

  constructor(
    private readonly call: Call,
    private readonly wanted: (name: string) => boolean = () => true,
  ) {}

  async read(top: Match, name: string, depth = 0): Promise<TreeNode> {
    const node = { ...top, name };
    if (kindOf(top.attributes) !== 'folder') return node;
    const entries = await this.slots.run(() => this.entriesOf(top.path, depth)).catch(this.call.fail);
    const children = entries?.map(async ({ name, attributes: listed }) => {
      const path = joinPath(top.path, name);
      // Some servers list a link with the attributes of what it leads to.
      const unsure = ['folder', 'unknown'].includes(kindOf(listed));
      const attributes = unsure ? await this.call.remote.files.lstat(path).catch(this.call.fail) : listed;
      return this.read({ path, attributes: attributes ?? {} }, name, depth + 1);
    });
    return { ...node, children: children && (await Promise.all(children)) };
  }

  private async entriesOf(path: string, depth: number): Promise<DirectoryEntry[]> {
    const label = this.call.remote.files.label(path);
    if (this.count > MOST_ENTRIES)
      throw new TshError(`list ${quoted(label)}: the tree has more than a million entries`);
    if (depth > DEEPEST) throw new FileError('list', label, `folders are nested more than ${DEEPEST} deep`);
    const entries = (await readFolder(this.call, path)).filter(({ name }) => name !== '.' && name !== '..');
    const stray = entries.find(({ name }) => !isPlainName(name));
    if (stray) throw new FileError('list', label, `the server sent the unsafe name ${quoted(stray.name)}`);
    this.count += entries.length;
    return entries.filter(({ name }) => this.wanted(name)).sort(byName);
  }
}

export function byName(a: { name: string }, b: { name: string }): number {
  return a.name < b.name ? -1 : Number(a.name > b.name);
}
