import { createReadStream } from 'node:fs';
import { KiB, nativePath, toBytes } from '../../base/bytes.js';
import { describeCause, TshError, UsageError } from '../../base/errors.js';
import { quoted } from '../../base/text.js';
import { type Canvas, type Content, literal, MAX_DATA_BYTES, paint } from '../formats/data-content.js';
import { type DataSources, parseData } from '../formats/data-language.js';
import { badValue, param } from '../params.js';
import { definePlugin, type OtherParam, type ServerContext } from '../plugin.js';
import { runProgram } from '../program.js';
import { SparseDisk } from '../sparse-disk.js';
import memory from './memory.js';
import { readAtMost } from './scripts/read-at-most.js';

const PAGE = 32 * KiB;

export default definePlugin({
  name: 'data',
  summary: 'A small disk in memory, described on the command line',
  main: 'data',
  params: {
    data: param.string('Bytes, strings, files and repeats, in the data language', 'EXPRESSION').optional(),
    base64: param.custom('The content, encoded', 'BASE64', parseBase64).optional(),
    raw: param.string('The content itself').optional(),
    size: param.size('Cut the content off, or add zeros, to this size').optional(),
    ...(memory.params && { allocator: memory.params.allocator }),
  },
  others: { help: 'A variable, which the data uses as $KEY' },
  async configure({ data, base64, raw, size, others }, server) {
    if ([data, base64, raw].filter((given) => given !== undefined).length !== 1)
      throw new UsageError('data needs exactly one of data=, base64= and raw=');
    const [unknown] = data === undefined ? others : [];
    if (unknown) throw new UsageError(`unknown parameter ${quoted(unknown[0])}: only data= takes variables`);
    try {
      const content = data === undefined ? literal(base64 ?? toBytes(raw ?? '')) : await evaluate(data, others, server);
      const disk = new SparseDisk(size ?? content.length);
      paint(content, disk.size, canvasOn(disk));
      return disk;
    } catch (error) {
      throw error instanceof TshError && !server.signal.aborted ? new UsageError(`data=: ${error.message}`) : error;
    }
  },
  dump: () => ({ data_base64: 'yes' }),
  open: (disk) => disk,
});

function parseBase64(text: string, key: string): Buffer {
  const digits = text.replace(/\s/g, '').replace(/={1,2}$/, '');
  if (/[^A-Za-z\d+/]/.test(digits) || digits.length % 4 === 1) throw badValue(key, 'base64', text.slice(0, 80));
  return Buffer.from(digits, 'base64');
}

async function evaluate(data: string, variables: OtherParam[], { env, signal, log }: ServerContext): Promise<Content> {
  const given = new Map(variables);
  const unused = new Set(given.keys());
  let room = MAX_DATA_BYTES;
  /** Reads a byte more than there is room for, to tell "just enough" from "too much". */
  const within = async (most: number | undefined, read: (most: number) => Promise<Buffer>): Promise<Buffer> => {
    const bytes = await read(Math.min(most ?? Infinity, room + 1));
    room -= bytes.length;
    if (room < 0) throw new TshError('its files and scripts give more than 1 GiB; cut an endless one off with [:N]');
    return bytes;
  };
  const sources: DataSources = {
    variable(name) {
      unused.delete(name);
      return given.get(name) ?? (Object.hasOwn(env, name) ? env[name] : undefined);
    },
    file: (path, most) =>
      within(most, (most) =>
        readAtMost(createReadStream(nativePath(path), { signal }), most).catch((error) => {
          throw new TshError(`read ${quoted(path)}: ${describeCause(error)}`);
        }),
      ),
    command: (script, most) =>
      within(most, async (most) => {
        const options = { env, stderr: 2, mostOutput: most - 1, stopping: signal };
        const { stdout, status } = await runProgram(['/bin/sh', '-c', script], options);
        if (stdout.length < most && status !== 0) throw new TshError(`the script ${quoted(script.trim())} failed`);
        return stdout.subarray(0, most);
      }),
  };
  const content = await parseData(data, sources);
  for (const name of unused) log.warn(`the parameter ${quoted(name)} is unknown, and the data does not use $${name}`);
  return content;
}

/** Keeps count of the memory in use, and zeroes a long range without walking through it. */
function canvasOn(disk: SparseDisk): Canvas {
  const written = new Set<number>();
  let end = 0;
  return {
    write(offset, bytes) {
      end = Math.max(end, offset + bytes.length);
      for (let page = offset - (offset % PAGE); page < offset + bytes.length; page += PAGE) written.add(page);
      if (written.size * PAGE > MAX_DATA_BYTES) throw new TshError('the data takes more than 1 GiB of memory');
      disk.write(bytes, offset);
    },
    zero(offset, length) {
      if (offset >= end) return;
      if (length <= written.size * PAGE) return disk.trim(offset, length);
      for (const page of written) {
        const from = Math.max(offset, page);
        disk.trim(from, Math.min(offset + length, page + PAGE) - from);
      }
    },
  };
}
