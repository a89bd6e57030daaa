import { MiB } from '../../base/bytes.js';
import { TshError } from '../../base/errors.js';
import { crc32 } from './crc32.js';
import { readPart, type Source } from './source.js';

export interface Partition {
  number: number;
  offset: number;
  length: number;
}

const SECTOR = 512;
const GPT_SECTOR_SIZES = [512, 4096];
const GPT_PROTECTIVE_TYPE = 0xee;
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const FIRST_LOGICAL_NUMBER = 5;
const MAX_LOGICAL_PARTITIONS = 1024;
const MAX_GPT_TABLE = 4 * MiB;

/** Finds a partition of an MBR or GPT disk, numbered as Linux numbers them. */
export async function findPartition(disk: Source, number: number): Promise<Partition> {
  const seen: number[] = [];
  for await (const partition of partitions(disk)) {
    seen.push(partition.number);
    if (partition.number !== number) continue;
    if (partition.offset + partition.length > disk.size)
      throw new TshError(`partition ${number} reaches past the end of the disk`);
    return partition;
  }
  const others = seen.length > 0 ? `it has ${seen.slice(0, 16).join(', ')}` : 'its table is empty';
  throw new TshError(`the disk has no partition ${number} (${others})`);
}

async function* partitions(disk: Source): AsyncGenerator<Partition> {
  const entries = disk.size < SECTOR ? undefined : mbrEntries(await disk.read(0, SECTOR));
  if (!entries) throw new TshError('the disk has no MBR or GPT partition table');
  if (entries.some(({ type }) => type === GPT_PROTECTIVE_TYPE)) return yield* gptPartitions(disk);
  for (const [index, entry] of entries.entries()) {
    if (holdsData(entry)) yield mbrPartition(index + 1, entry, 0);
  }
  const extended = entries.find(isExtended);
  if (extended) yield* logicalPartitions(disk, extended);
}

interface MbrEntry {
  type: number;
  start: number;
  sectors: number;
}

const isExtended = ({ type, sectors }: MbrEntry): boolean => sectors > 0 && EXTENDED_TYPES.includes(type);
const holdsData = (entry: MbrEntry): boolean => entry.type !== 0 && entry.sectors > 0 && !isExtended(entry);

function mbrEntries(sector: Buffer): MbrEntry[] | undefined {
  if (sector.readUInt16LE(510) !== 0xaa55) return undefined;
  const places = [446, 462, 478, 494];
  // A file system's boot sector has the same signature, and code where the status bytes would be.
  if (places.some((at) => sector.readUInt8(at) & 0x7f)) return undefined;
  return places.map((at) => ({
    type: sector.readUInt8(at + 4),
    start: sector.readUInt32LE(at + 8),
    sectors: sector.readUInt32LE(at + 12),
  }));
}

function mbrPartition(number: number, { start, sectors }: MbrEntry, base: number): Partition {
  return { number, offset: (base + start) * SECTOR, length: sectors * SECTOR };
}

/** Follows the chain of boot records. Each places its partition from itself, and the next record from the first. */
async function* logicalPartitions(disk: Source, extended: MbrEntry): AsyncGenerator<Partition> {
  const visited = new Set<number>();
  let number = FIRST_LOGICAL_NUMBER;
  for (let record = extended.start; ; ) {
    if (visited.has(record)) throw new TshError('the chain of logical partitions is a loop');
    if (visited.add(record).size > MAX_LOGICAL_PARTITIONS)
      throw new TshError(`the disk has more than ${MAX_LOGICAL_PARTITIONS} logical partitions`);
    const entries = mbrEntries(await readPart(disk, record * SECTOR, SECTOR, 'an extended boot record'));
    if (!entries) throw new TshError(`the extended boot record at sector ${record} is damaged`);
    const entry = entries.find(holdsData);
    if (entry) {
      if (record + entry.start + entry.sectors > extended.start + extended.sectors)
        throw new TshError(`logical partition ${number} lies outside the extended partition`);
      yield mbrPartition(number++, entry, record);
    }
    const link = entries.find(isExtended);
    if (!link) return;
    record = extended.start + link.start;
  }
}

/** UEFI specification, 5.3.2 and 5.3.3. */
async function* gptPartitions(disk: Source): AsyncGenerator<Partition> {
  const header = await gptHeader(disk);
  const sector = header.length;
  const count = header.readUInt32LE(80);
  const entrySize = header.readUInt32LE(84);
  if (entrySize < 128 || count * entrySize > MAX_GPT_TABLE)
    throw new TshError(`the GPT header is damaged: it claims ${count} entries of ${entrySize} bytes`);
  const table = await readPart(disk, Number(header.readBigUInt64LE(72)) * sector, count * entrySize, 'the GPT table');
  if (crc32(table) !== header.readUInt32LE(88)) throw new TshError('the GPT table is damaged: its checksum is wrong');
  for (let index = 0; index < count; index++) {
    const entry = table.subarray(index * entrySize);
    if (entry.subarray(0, 16).every((byte) => byte === 0)) continue;
    const first = Number(entry.readBigUInt64LE(32));
    const last = Number(entry.readBigUInt64LE(40));
    if (last < first) throw new TshError(`the GPT table is damaged: partition ${index + 1} ends before it starts`);
    yield { number: index + 1, offset: first * sector, length: (last - first + 1) * sector };
  }
}

/** The second sector, whose place tells the size of a sector. */
async function gptHeader(disk: Source): Promise<Buffer> {
  for (const size of GPT_SECTOR_SIZES.filter((size) => 2 * size <= disk.size)) {
    const sector = await disk.read(size, size);
    if (sector.toString('latin1', 0, 8) !== 'EFI PART') continue;
    const summed = Buffer.from(sector).fill(0, 16, 20).subarray(0, sector.readUInt32LE(12));
    if (summed.length < 92 || crc32(summed) !== sector.readUInt32LE(16))
      throw new TshError('the GPT header is damaged: its checksum is wrong');
    return sector;
  }
  throw new TshError('the MBR announces a GPT table, but its header is missing');
}
