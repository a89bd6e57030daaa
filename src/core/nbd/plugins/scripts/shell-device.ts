import { fromBytes, MiB } from '../../../base/bytes.js';
import { describeCause } from '../../../base/errors.js';
import type { BlockDevice, ZeroFlags } from '../../device.js';
import { parseAmount, parseBlockSize, parseExtents, parseSupport } from './answers.js';
import type { Methods } from './methods.js';

const CACHE_STEP = 4 * MiB;

/** Parses what a method printed, and blames the method if that fails. */
export function parsed<T>(methods: Methods, method: string, output: Buffer, parse: (text: string) => T): T {
  try {
    return parse(fromBytes(output));
  } catch (error) {
    throw methods.wrong(method, describeCause(error));
  }
}

/** Asks a script about the disk that it has opened as `handle`, and gives that disk. */
export async function shellDevice(methods: Methods, handle: string, readonly: boolean): Promise<BlockDevice> {
  const can = (method: string): Promise<boolean | undefined> => methods.boolean(method, [handle]);
  const ask = async <T>(method: string, parse: (text: string) => T): Promise<T | undefined> => {
    const output = await methods.optional(method, [handle]);
    return output && parsed(methods, method, output, parse);
  };

  const device: BlockDevice = {
    size: parsed(methods, 'get_size', await methods.required('get_size', [handle]), parseAmount),
    async read(buffer, offset) {
      const data = await methods.required('pread', [handle, buffer.length, offset], { mostOutput: buffer.length });
      if (data.copy(buffer) < buffer.length)
        throw methods.wrong('pread', `printed ${data.length} bytes instead of ${buffer.length}`);
    },
  };

  if (!readonly && (await can('can_write'))) {
    device.write = (input, offset, flags) =>
      methods.required('pwrite', [handle, input.length, offset, flagList(flags)], { input });
    if (await can('can_zero')) {
      device.zero = async (offset, length, flags) => {
        const done = await methods.optional('zero', [handle, length, offset, flagList(flags)]);
        if (!done) throw methods.wrong('zero', 'the script has no such method', 'ENOTSUP');
      };
    }
    device.fastZero = await can('can_fast_zero');
    if (await can('can_trim'))
      device.trim = (offset, length, flags) => methods.optional('trim', [handle, length, offset, flagList(flags)]);
    device.fua = (await ask('can_fua', parseSupport)) === 'native';
  }
  if (await can('can_flush')) device.flush = () => methods.optional('flush', [handle]);
  device.rotational = await can('is_rotational');
  device.multiConn = await can('can_multi_conn');

  const caching = await ask('can_cache', parseSupport);
  if (caching === 'native') device.cache = (offset, length) => methods.optional('cache', [handle, length, offset]);
  if (caching === 'emulate') {
    device.cache = async (offset, length) => {
      for (let done = 0; done < length; done += CACHE_STEP)
        await device.read(Buffer.allocUnsafe(Math.min(CACHE_STEP, length - done)), offset + done);
    };
  }
  if (await can('can_extents')) {
    device.extents = async (offset, length, { one }) => {
      const output = await methods.required('extents', [handle, length, offset, one ? 'req_one' : '']);
      return parsed(methods, 'extents', output, (text) => parseExtents(text, offset));
    };
  }
  device.blockSize = await ask('block_size', parseBlockSize);
  device.description = await methods.text('export_description', [handle]);
  return device;
}

function flagList({ fua, mayTrim, fast }: ZeroFlags): string {
  return [fua && 'fua', mayTrim && 'may_trim', fast && 'fast'].filter(Boolean).join(',');
}
