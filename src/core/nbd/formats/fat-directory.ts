// Directory entries and long names, from Microsoft's FAT specification, sections 6 and 7.

export interface FatNode {
  name: string;
  modified: Date;
  /** Of a file's content, or of a folder's entries. */
  size: number;
  /** A folder has them. */
  children?: FatNode[];
  /** Where it starts, once it is laid out. An empty file has cluster 0. */
  cluster: number;
}

export const ENTRY_SIZE = 32;
export const MAX_DIRECTORY_ENTRIES = 65_536;
const LONG_NAME_PLACES = [1, 3, 5, 7, 9, 14, 16, 18, 20, 22, 24, 28, 30];
const ATTRIBUTE = { label: 0x08, longName: 0x0f, folder: 0x10, archive: 0x20 };
const LAST_LONG_ENTRY = 0x40;
const EARLIEST = new Date(1980, 0, 1);
const LATEST = new Date(2107, 11, 31);

const longEntryCount = (name: string): number => Math.ceil(name.length / LONG_NAME_PLACES.length);

/** The root starts with the label, and any other folder with "." and "..". */
export function directorySize(children: readonly FatNode[], isRoot: boolean): number {
  return children.reduce((count, { name }) => count + 1 + longEntryCount(name), isRoot ? 1 : 2) * ENTRY_SIZE;
}

export function rootDirectory(root: FatNode, label: string): Buffer {
  return Buffer.concat([shortEntry(label, ATTRIBUTE.label, { ...root, cluster: 0 }), ...childEntries(root)]);
}

/** `parentCluster` is 0 where the parent is the root. */
export function subdirectory(folder: FatNode, parentCluster: number): Buffer {
  return Buffer.concat([
    shortEntry('.', ATTRIBUTE.folder, folder),
    shortEntry('..', ATTRIBUTE.folder, { ...folder, cluster: parentCluster }),
    ...childEntries(folder),
  ]);
}

function childEntries({ children = [] }: FatNode): Buffer[] {
  const shortName = shortNamer(children.map(({ name }) => name));
  return children.flatMap((child) => {
    const short = shortName(child.name);
    const attributes = child.children ? ATTRIBUTE.folder : ATTRIBUTE.archive;
    return [...longEntries(child.name, short), shortEntry(short, attributes, child)];
  });
}

/** Gives each name its own eleven characters, and never those that spell another file's long name. */
function shortNamer(names: readonly string[]): (name: string) => string {
  const spelled = new Set(names.map((name) => name.toUpperCase()));
  const taken = new Set<string>();
  let tail = 0;
  return (name) => {
    const dot = name.lastIndexOf('.');
    const clean = (part: string): string =>
      part
        .replace(/[ .]/g, '')
        .replace(/[^\w$%'@~`!(){}^#&-]/g, '_')
        .toUpperCase();
    const base = clean(dot > 0 ? name.slice(0, dot) : name).slice(0, 8) || '_';
    const extension = clean(dot > 0 ? name.slice(dot + 1) : '').slice(0, 3);
    const spell = (stem: string): string => (extension ? `${stem}.${extension}` : stem);
    let stem = base;
    if (spell(stem) !== name.toUpperCase() || taken.has(spell(stem))) {
      do {
        const suffix = `~${++tail}`;
        stem = base.slice(0, 8 - suffix.length) + suffix;
      } while (spelled.has(spell(stem)));
    }
    taken.add(spell(stem));
    return stem.padEnd(8) + extension.padEnd(3);
  };
}

function longEntries(name: string, short: string): Buffer[] {
  const checksum = Buffer.from(short).reduce((sum, byte) => (((sum & 1) << 7) + (sum >> 1) + byte) & 0xff, 0);
  const count = longEntryCount(name);
  return Array.from({ length: count }, (_, index) => {
    const entry = Buffer.alloc(ENTRY_SIZE);
    entry[0] = (index + 1) | (index === count - 1 ? LAST_LONG_ENTRY : 0);
    entry[11] = ATTRIBUTE.longName;
    entry[13] = checksum;
    LONG_NAME_PLACES.forEach((place, nth) => {
      const at = index * LONG_NAME_PLACES.length + nth;
      entry.writeUInt16LE(at < name.length ? name.charCodeAt(at) : at === name.length ? 0 : 0xffff, place);
    });
    return entry;
  }).reverse();
}

function shortEntry(name: string, attributes: number, { modified, cluster, size }: FatNode): Buffer {
  // FAT keeps local time, to two seconds.
  const when = modified < EARLIEST ? EARLIEST : modified > LATEST ? LATEST : modified;
  const date = ((when.getFullYear() - 1980) << 9) | ((when.getMonth() + 1) << 5) | when.getDate();
  const time = (when.getHours() << 11) | (when.getMinutes() << 5) | (when.getSeconds() >> 1);
  const entry = Buffer.alloc(ENTRY_SIZE);
  entry.write(name.padEnd(11), 'latin1');
  entry[11] = attributes;
  for (const place of [14, 22]) entry.writeUInt16LE(time, place);
  for (const place of [16, 18, 24]) entry.writeUInt16LE(date, place);
  entry.writeUInt16LE(cluster >>> 16, 20);
  entry.writeUInt16LE(cluster & 0xffff, 26);
  entry.writeUInt32LE(attributes === ATTRIBUTE.archive ? size : 0, 28);
  return entry;
}
