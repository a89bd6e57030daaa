import { GiB, KiB, MiB } from '../../base/bytes.js';
import { TshError } from '../../base/errors.js';
import { formatBytes } from '../../base/units.js';
import { roundUp } from './source.js';

export interface Geometry {
  /** Of an entry in the allocation table. */
  bits: 12 | 16 | 32;
  clusterSize: number;
  clusters: number;
  usedClusters: number;
  fatSize: number;
  /** Of the root's own area, which FAT32 lacks. */
  rootSize: number;
  dataStart: number;
  diskSize: number;
}

export const SECTOR = 512;
export const PARTITION_START = MiB;
export const FAT_START = PARTITION_START + 32 * SECTOR;
export const FIRST_CLUSTER = 2;
const MAX_DISK_SIZE = 2 ** 32 * SECTOR;
const USUAL_ROOT_SIZE = 16 * KiB;
// The number of clusters alone says which kind a volume is (FAT specification, 3.5). These stay clear of the borders.
const KINDS = [
  { bits: 32, least: 65_536, most: Infinity },
  { bits: 16, least: 4100, most: 65_500 },
  { bits: 12, least: 1, most: 4070 },
] as const;

/** FAT32, unless `diskSize` is too small for it. `sizes` are those of all files and folders but the root. */
export function chooseGeometry(rootEntriesSize: number, sizes: number[], diskSize?: number): Geometry {
  const content = sizes.reduce((sum, size) => sum + size, 0);
  const volume = diskSize ?? content;
  const clusterSize = volume < 512 * MiB ? SECTOR : volume < 16 * GiB ? 4 * KiB : 32 * KiB;
  const layOut = (bits: Geometry['bits'], clustersFor: (used: number, rootSize: number) => number): Geometry => {
    const rootSize = bits === 32 ? 0 : roundUp(Math.max(rootEntriesSize, USUAL_ROOT_SIZE), SECTOR);
    const ownClusters = bits === 32 ? Math.ceil(rootEntriesSize / clusterSize) : 0;
    const usedClusters = sizes.reduce((sum, size) => sum + Math.ceil(size / clusterSize), ownClusters);
    const clusters = clustersFor(usedClusters, rootSize);
    const fatSize = roundUp(((FIRST_CLUSTER + clusters) * bits) / 8, clusterSize);
    const dataStart = FAT_START + 2 * fatSize + rootSize;
    const size = diskSize ?? dataStart + clusters * clusterSize;
    if (size > MAX_DISK_SIZE) throw new TshError('a FAT disk cannot be larger than 2 TiB');
    return { bits, clusterSize, clusters, usedClusters, fatSize, rootSize, dataStart, diskSize: size };
  };
  if (diskSize === undefined) return layOut(32, (used) => Math.max(used, KINDS[0].least));

  for (const { bits, least, most } of KINDS) {
    // Each cluster also costs an entry in both tables, and each table is rounded up by at most a cluster.
    const cost = clusterSize + bits / 4;
    const geometry = layOut(bits, (_, root) => Math.min(most, Math.floor((diskSize - FAT_START - root) / cost) - 2));
    if (geometry.clusters >= Math.max(least, geometry.usedClusters) && geometry.rootSize < 2 * MiB) return geometry;
  }
  throw new TshError(`size=${diskSize} is too small for ${formatBytes(content)} of files`, {
    hint: 'The tables take a little over 1 MiB more. Without size=, the disk is as large as it needs to be.',
  });
}
