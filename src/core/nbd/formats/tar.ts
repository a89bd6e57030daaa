import { fromBytes, MiB } from '../../base/bytes.js';
import { TshError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { readPart, roundUp, type Source } from './source.js';

interface Member {
  name: string;
  type: string;
  offset: number;
  length: number;
}

const BLOCK = 512;
const MAX_EXTENDED_HEADER = MiB;
const WINDOW = 64 * 1024;
const REGULAR_TYPES = ['0', '\0', '7'];
const OTHER_TYPES: Record<string, string> = {
  1: 'a hard link; name the entry that it links to',
  2: 'a symbolic link',
  5: 'a folder',
  S: 'stored sparse, so its bytes are not in one stretch',
};
const COMPRESSORS = { gzip: '1f8b', xz: 'fd377a585a00' };

/** Where the first member called `name` lies in a V7, ustar, GNU or pax archive. */
export async function findTarEntry(archive: Source, name: string): Promise<{ offset: number; length: number }> {
  let similar: string | undefined;
  for await (const member of members(windowed(archive))) {
    if (member.name !== name) {
      if (baseName(member.name) === baseName(name)) similar ??= member.name;
      continue;
    }
    if (!REGULAR_TYPES.includes(member.type))
      throw new TshError(`the entry ${quoted(name)} is ${OTHER_TYPES[member.type] ?? 'not a regular file'}`);
    if (member.offset + member.length > archive.size)
      throw new TshError(`the archive is cut short inside ${quoted(name)}`);
    return { offset: member.offset, length: member.length };
  }
  const suggestion = similar === undefined ? '' : `, but has ${quoted(similar)}`;
  throw new TshError(`the archive has no entry ${quoted(name)}${suggestion}`);
}

const baseName = (path: string): string | undefined => path.split('/').findLast(Boolean);

/** Small members lie close together, and each read may cost a round trip. */
function windowed(archive: Source): Source {
  let start = 0;
  let held: Buffer = Buffer.alloc(0);
  return {
    size: archive.size,
    async read(offset, length) {
      if (offset < start || offset + length > start + held.length) {
        held = await archive.read(offset, Math.min(Math.max(length, WINDOW), archive.size - offset));
        start = offset;
      }
      return held.subarray(offset - start, offset - start + length);
    },
  };
}

async function* members(archive: Source): AsyncGenerator<Member> {
  let extended = new Map<string, string>();
  for (let at = 0; at !== archive.size; ) {
    if (at + BLOCK > archive.size) throw at === 0 ? await notTar(archive) : new TshError('the archive is cut short');
    const header = await archive.read(at, BLOCK);
    if (header.every((byte) => byte === 0)) return;
    if (!checksumMatches(header))
      throw at === 0 ? await notTar(archive) : new TshError(`the tar header at byte ${at} is damaged`);
    const type = header.toString('latin1', 156, 157);
    const describesNext = 'xLKg'.includes(type);
    const paxSize = describesNext ? undefined : extended.get('size');
    const length = paxSize === undefined ? numberField(header.subarray(124, 136)) : digits(paxSize, 10);
    if (!Number.isSafeInteger(length)) throw new TshError(`the tar header at byte ${at} has a wrong size`);
    let offset = at + BLOCK;
    if (type === 'S') offset = await afterSparseMap(archive, header, offset);
    if (type === 'x' || type === 'L') {
      if (length > MAX_EXTENDED_HEADER) throw new TshError(`the extended tar header at byte ${at} is above 1 MiB`);
      const body = await readPart(archive, offset, length, 'an extended tar header');
      extended = new Map([...extended, ...(type === 'x' ? paxRecords(body) : [['path', text(body)] as const])]);
    } else if (!describesNext) {
      const name = extended.get('GNU.sparse.name') ?? extended.get('path') ?? headerName(header);
      yield { name, type: extended.has('sparse') ? 'S' : type, offset, length };
      extended = new Map();
    }
    // A folder's size, where it is set, is not followed by any data (POSIX, pax, "ustar Interchange Format").
    at = offset + (type === '5' ? 0 : roundUp(length, BLOCK));
  }
}

async function notTar(archive: Source): Promise<TshError> {
  const magic = (await archive.read(0, Math.min(6, archive.size))).toString('hex');
  const [filter] = Object.entries(COMPRESSORS).find(([, start]) => magic.startsWith(start)) ?? [];
  return new TshError(
    filter
      ? `the archive is compressed: use --filter=tar --filter=${filter}, in that order`
      : 'this is not a tar archive',
  );
}

/** GNU's old sparse format continues its map in further blocks, which the size does not count. */
async function afterSparseMap(archive: Source, header: Buffer, offset: number): Promise<number> {
  let at = offset;
  for (let more = header[482]; more; at += BLOCK) more = (await readPart(archive, at, BLOCK, 'a sparse map'))[504];
  return at;
}

function text(field: Buffer): string {
  const end = field.indexOf(0);
  return fromBytes(end < 0 ? field : field.subarray(0, end));
}

function headerName(header: Buffer): string {
  const name = text(header.subarray(0, 100));
  const prefix = header.toString('latin1', 257, 263) === 'ustar\0' ? text(header.subarray(345, 500)) : '';
  return prefix ? `${prefix}/${name}` : name;
}

function digits(written: string, base: 8 | 10): number {
  return (base === 8 ? /^[0-7]*$/ : /^\d+$/).test(written) ? Number.parseInt(`0${written}`, base) : Number.NaN;
}

/** Octal, or from 8 GiB on GNU's base 256. */
function numberField(field: Buffer): number {
  if (field[0] === 0x80) return field.subarray(1).reduce((value, byte) => value * 256 + byte, 0);
  return digits(text(field).trim(), 8);
}

/** Some old programs summed signed bytes. */
function checksumMatches(header: Buffer): boolean {
  const blanked = Buffer.from(header).fill(' ', 148, 156);
  const stored = numberField(header.subarray(148, 156));
  return (
    stored === blanked.reduce((sum, byte) => sum + byte, 0) ||
    stored === blanked.reduce((sum, byte) => sum + ((byte << 24) >> 24), 0)
  );
}

/** The records, `LENGTH KEY=VALUE\n` each, that bear on where a member is. */
function* paxRecords(body: Buffer): Generator<[string, string]> {
  for (let at = 0; at < body.length && body[at] !== 0; ) {
    const end = at + Number.parseInt(body.toString('latin1', at, at + 10), 10);
    const [, key, value = ''] = /^\d+ ([^=]+)=(.*)\n$/s.exec(fromBytes(body.subarray(at, end))) ?? [];
    if (key === undefined || !(end > at && end <= body.length)) throw new TshError('a pax header is damaged');
    if (key.startsWith('GNU.sparse.')) yield ['sparse', ''];
    if (['path', 'size', 'GNU.sparse.name'].includes(key)) yield [key, value];
    at = end;
  }
}
