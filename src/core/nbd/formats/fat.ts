// A disk with an MBR and one FAT partition, after Microsoft's FAT specification. Nothing is stored: each file is
// one run of clusters, so any part of the disk can be worked out when it is read.
import { crc32 } from './crc32.js';
import { ENTRY_SIZE, type FatNode, rootDirectory, subdirectory } from './fat-directory.js';
import { chooseGeometry, FAT_START, FIRST_CLUSTER, type Geometry, PARTITION_START, SECTOR } from './fat-geometry.js';
import { indexAt } from './source.js';

/** A stretch of the disk that holds something. All else is zeroes. */
export interface Region {
  start: number;
  length: number;
  read(offset: number, length: number): Buffer | Promise<Buffer>;
}

export interface FatOptions<Node> {
  label: string;
  size?: number;
  readFile(node: Node, offset: number, length: number): Promise<Buffer>;
}

const BACKUP_SECTOR = 6;
const MEDIA = 0xf8;

export function fatDisk<Node extends FatNode>(
  root: Node,
  options: FatOptions<Node>,
): { size: number; regions: Region[] } {
  const nodes = [root];
  for (const node of nodes) for (const child of node.children ?? []) nodes.push(child as Node);
  const files = nodes.slice(1).filter(({ size }) => size > 0);
  const geometry = chooseGeometry(
    root.size,
    files.map(({ size }) => size),
    options.size,
  );
  const { bits, clusterSize, fatSize, dataStart } = geometry;
  // Only FAT32 keeps its root in clusters.
  const stored = bits === 32 ? [root, ...files] : files;

  let free = FIRST_CLUSTER;
  for (const node of stored) {
    node.cluster = free;
    free += Math.ceil(node.size / clusterSize);
  }
  const directories = new Map<FatNode, Buffer>([[root, rootDirectory(root, options.label)]]);
  for (const parent of nodes) {
    for (const folder of parent.children?.filter((child) => child.children) ?? [])
      directories.set(folder, subdirectory(folder, parent === root ? 0 : parent.cluster));
  }

  const rootEntries = directories.get(root) as Buffer;
  const boot = bootSector(geometry, options.label, crc32(rootEntries));
  const bootSectors = bits === 32 ? Buffer.concat([boot, infoSector(geometry)]) : boot;
  const runs = [...stored.map(({ cluster }) => ({ start: cluster })), { start: free }];
  const table = { length: Math.ceil((free * bits) / 8), read: tableReader(runs, bits) };
  const regions: Region[] = [
    fixed(0, masterBootRecord(geometry)),
    fixed(PARTITION_START, bootSectors),
    ...(bits === 32 ? [fixed(PARTITION_START + BACKUP_SECTOR * SECTOR, bootSectors)] : []),
    { start: FAT_START, ...table },
    { start: FAT_START + fatSize, ...table },
    ...(bits === 32 ? [] : [fixed(FAT_START + 2 * fatSize, rootEntries)]),
    ...stored.map((node): Region => {
      const start = dataStart + (node.cluster - FIRST_CLUSTER) * clusterSize;
      const entries = directories.get(node);
      if (entries) return fixed(start, entries);
      return { start, length: node.size, read: (offset, length) => options.readFile(node, offset, length) };
    }),
  ];
  return { size: geometry.diskSize, regions };
}

function fixed(start: number, bytes: Buffer): Region {
  return { start, length: bytes.length, read: (offset, length) => bytes.subarray(offset, offset + length) };
}

/** `runs` are the first clusters of everything stored, then the first free one. */
function tableReader(runs: readonly { start: number }[], bits: number): Region['read'] {
  const endOfChain = 2 ** Math.min(bits, 28) - 1;
  // Two entries are a whole number of bytes, even in FAT12.
  const pairSize = bits / 4;
  return (offset, length) => {
    const firstPair = Math.floor(offset / pairSize);
    let run = indexAt(runs, 2 * firstPair);
    const entry = (cluster: number): number => {
      if (cluster < FIRST_CLUSTER) return cluster === 0 ? endOfChain - 0xff + MEDIA : endOfChain;
      const next = runs[run + 1]?.start;
      if (next === undefined) return 0;
      if (cluster + 1 < next) return cluster + 1;
      run++;
      return endOfChain;
    };
    const pairs = Buffer.alloc(length + 2 * pairSize);
    for (let cluster = 2 * firstPair, at = 0; at + pairSize <= pairs.length; cluster += 2, at += pairSize) {
      if (bits < 32) pairs.writeUIntLE(entry(cluster) + entry(cluster + 1) * 2 ** bits, at, pairSize);
      else for (const nth of [0, 1]) pairs.writeUInt32LE(entry(cluster + nth), at + 4 * nth);
    }
    return pairs.subarray(offset % pairSize, (offset % pairSize) + length);
  };
}

function partitionSectors({ dataStart, clusters, clusterSize }: Geometry): number {
  return (dataStart + clusters * clusterSize - PARTITION_START) / SECTOR;
}

function signedSector(): Buffer {
  const sector = Buffer.alloc(SECTOR);
  sector.writeUInt16LE(0xaa55, 510);
  return sector;
}

function masterBootRecord(geometry: Geometry): Buffer {
  const sector = signedSector();
  // The largest cylinder, head and sector at both ends mean "go by the sector numbers".
  sector.write(`00feffff${{ 12: '01', 16: '0e', 32: '0c' }[geometry.bits]}feffff`, 446, 'hex');
  sector.writeUInt32LE(PARTITION_START / SECTOR, 454);
  sector.writeUInt32LE(partitionSectors(geometry), 458);
  return sector;
}

/** Sections 3.1 to 3.3. */
function bootSector(geometry: Geometry, label: string, serial: number): Buffer {
  const sector = signedSector();
  sector.write('\xeb\x58\x90MSWIN4.1', 0, 'latin1');
  sector.writeUInt16LE(SECTOR, 11);
  sector.writeUInt8(geometry.clusterSize / SECTOR, 13);
  sector.writeUInt16LE((FAT_START - PARTITION_START) / SECTOR, 14);
  sector.writeUInt8(2, 16); // tables
  sector.writeUInt16LE(geometry.rootSize / ENTRY_SIZE, 17);
  sector.writeUInt8(MEDIA, 21);
  // One sector a track: mtools wants a whole number of tracks.
  sector.writeUInt16LE(1, 24);
  sector.writeUInt16LE(1, 26); // heads
  sector.writeUInt32LE(PARTITION_START / SECTOR, 28);
  sector.writeUInt32LE(partitionSectors(geometry), 32);
  if (geometry.bits === 32) {
    sector.writeUInt32LE(geometry.fatSize / SECTOR, 36);
    sector.writeUInt32LE(FIRST_CLUSTER, 44); // the root
    sector.writeUInt16LE(1, 48); // the information sector
    sector.writeUInt16LE(BACKUP_SECTOR, 50);
  } else sector.writeUInt16LE(geometry.fatSize / SECTOR, 22);
  const identity = sector.subarray(geometry.bits === 32 ? 64 : 36);
  identity.write('800029', 'hex'); // a fixed disk, with the three fields that follow
  identity.writeUInt32LE(serial, 3);
  identity.write(`${label.padEnd(11)}FAT${geometry.bits}   `, 7, 'latin1');
  sector.write('cd18', 90, 'hex'); // where the jump lands: int 0x18, "boot something else"
  return sector;
}

/** Section 5. */
function infoSector({ clusters, usedClusters }: Geometry): Buffer {
  const sector = signedSector();
  sector.write('RRaA', 0);
  sector.write('rrAa', 484);
  sector.writeUInt32LE(clusters - usedClusters, 488);
  sector.writeUInt32LE(clusters > usedClusters ? FIRST_CLUSTER + usedClusters : 0xffffffff, 492);
  return sector;
}
