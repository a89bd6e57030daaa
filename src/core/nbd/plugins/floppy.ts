import { constants, lstatSync, readdirSync, type Stats, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { ignore } from '../../base/async.js';
import { fromBytes, GiB, nativePath } from '../../base/bytes.js';
import { describeCause, TshError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { type BlockDevice, DiskError, type Extent } from '../device.js';
import { fatDisk, type Region } from '../formats/fat.js';
import { directorySize, ENTRY_SIZE, type FatNode, MAX_DIRECTORY_ENTRIES } from '../formats/fat-directory.js';
import { indexAt } from '../formats/source.js';
import { badValue, param } from '../params.js';
import { definePlugin, type Log } from '../plugin.js';

interface Entry extends FatNode {
  path: string;
  inode: number;
}

const LONGEST_NAME = 255;

export default definePlugin({
  name: 'floppy',
  summary: 'A folder as a read-only FAT disk',
  main: 'dir',
  params: {
    dir: param.folder('The folder, which must not change while it is served'),
    label: param.custom('The volume’s label', 'LABEL', parseLabel).default('NBDKITFLOPY'),
    size: param.size('The size of the disk, for free space').optional(),
  },
  configure({ dir, label, size }, { log }) {
    const path = resolve(dir);
    const root = scan(path, '', reading<Stats>(path, statSync), log);
    if (!root.children) throw new TshError(`read ${quoted(dir)}: not a directory`);
    return deviceOf(fatDisk(root, { label, size, readFile }));
  },
  open: (disk) => disk,
});

function parseLabel(text: string, key: string): string {
  if (/^(?! )[\w $%'@~`!(){}^#&-]{1,11}$/.test(text)) return text;
  throw badValue(key, 'up to 11 ASCII characters, without any of "*+,./:;<=>?[\\]|', text);
}

function reading<T>(path: string, read: (path: string | Buffer) => T | undefined): T {
  try {
    return read(nativePath(path)) as T;
  } catch (error) {
    throw new TshError(`read ${quoted(path)}: ${describeCause(error)}`);
  }
}

/** The root has no name. */
function scan(path: string, name: string, stats: Stats, log: Log): Entry {
  const entry = { path, name, modified: stats.mtime, inode: stats.ino, size: stats.size, cluster: 0 };
  const unfit = (cause: string): TshError => new TshError(`put ${quoted(path)} on a FAT disk: ${cause}`);
  if (nativePath(name) !== name) throw unfit('its name is not UTF-8');
  if (name.length > LONGEST_NAME) throw unfit(`its name is longer than ${LONGEST_NAME} characters`);
  if (!stats.isDirectory()) {
    if (stats.size >= 4 * GiB) throw unfit('it is 4 GiB or larger');
    return entry;
  }
  const children: Entry[] = [];
  const folded = new Set<string>();
  for (const child of reading(path, (path) => readdirSync(path, 'buffer'))
    .map(fromBytes)
    .sort()) {
    const childPath = join(path, child);
    const childStats = reading<Stats>(childPath, lstatSync);
    if (!childStats.isFile() && !childStats.isDirectory()) {
      log.debug(`floppy: ${quoted(childPath)} is left out: it is neither a file nor a folder`);
      continue;
    }
    if (folded.has(child.toUpperCase()))
      log.warn(`${quoted(childPath)} differs from another name only in case, so a FAT reader may see only one`);
    folded.add(child.toUpperCase());
    children.push(scan(childPath, child, childStats, log));
  }
  const size = directorySize(children, name === '');
  if (size > MAX_DIRECTORY_ENTRIES * ENTRY_SIZE) throw unfit('it has too many entries');
  return { ...entry, size, children };
}

/** The tables were made for the file as it was, so a file that has changed since is an error. */
async function readFile({ path, size, modified, inode }: Entry, offset: number, length: number): Promise<Buffer> {
  try {
    const file = await open(nativePath(path), constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    try {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, offset);
      const now = await file.stat();
      if (bytesRead === length && now.size === size && now.ino === inode && +now.mtime === +modified) return buffer;
      throw new Error('it has changed since the server started');
    } finally {
      await file.close();
    }
  } catch (error) {
    throw new DiskError('EIO', `read ${quoted(path)}: ${describeCause(error)}`);
  }
}

function deviceOf({ size, regions }: { size: number; regions: Region[] }): BlockDevice {
  /** The parts of the regions that lie in a range. */
  function* within(offset: number, length: number): Generator<[Region, from: number, to: number]> {
    for (let index = indexAt(regions, offset); index < regions.length; index++) {
      const region = regions[index] as Region;
      if (region.start >= offset + length) return;
      const from = Math.max(offset, region.start);
      const to = Math.min(offset + length, region.start + region.length);
      if (from < to) yield [region, from, to];
    }
  }
  return {
    size,
    async read(buffer, offset) {
      buffer.fill(0);
      for (const [region, from, to] of within(offset, buffer.length))
        buffer.set(await region.read(from - region.start, to - from), from - offset);
    },
    extents(offset, length) {
      const extents: Extent[] = [];
      let at = offset;
      // Some clients take only whole sectors.
      for (const [, from, to] of within(offset, length)) {
        const end = Math.ceil(to / 512) * 512;
        extents.push({ length: from - at, hole: true, zero: true }, { length: end - from });
        at = end;
      }
      return [...extents, { length, hole: true, zero: true }];
    },
    cache: ignore,
    multiConn: true,
  };
}
