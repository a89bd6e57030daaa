import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { KiB } from '../../../../src/core/base/bytes.js';

/** Random bytes with stretches of zeros, and a length that is no multiple of any block. */
export function sampleContent(size = 700_001) {
  return randomBytes(size)
    .fill(0, size >> 2, size >> 1)
    .fill(0, size - (size >> 3), size - 100);
}

/**
 * A plugin over `content` for the tests of filters. Calls end out of order and are listed in `calls`.
 * `disk.before(kind, offset, length)` may throw or wait; `changes` replaces parts of the device.
 */
export function testDisk(content = sampleContent(), changes = {}) {
  let turn = 0;
  const yieldSome = async () => {
    for (let count = (++turn * 7) % 4; count > 0; count--) await setImmediate();
  };
  const call = async (kind, offset, length, work = () => {}) => {
    disk.calls.push({ kind, offset, length });
    await yieldSome();
    await disk.before?.(kind, offset, length);
    const result = work();
    await disk.after?.(kind, offset, length);
    await yieldSome();
    return result;
  };
  const clear = (kind) => (offset, length) =>
    call(kind, offset, length, () => content.fill(0, offset, offset + length));
  const device = {
    size: content.length,
    read: (buffer, offset) => call('read', offset, buffer.length, () => content.copy(buffer, 0, offset)),
    write: (data, offset) => call('write', offset, data.length, () => data.copy(content, offset)),
    zero: clear('zero'),
    trim: clear('trim'),
    flush: () => call('flush'),
    cache: (offset, length) => call('cache', offset, length),
    extents: (offset, length) =>
      call('extents', offset, length, () => {
        const part = content.subarray(offset, offset + Math.min(length, 40 * KiB));
        const zero = part.equals(Buffer.alloc(part.length));
        return [{ length: part.length, hole: zero, zero }];
      }),
    close: () => call('close'),
    multiConn: true,
    ...changes,
  };
  const disk = {
    content,
    calls: [],
    before: undefined,
    after: undefined,
    of: (kind) => disk.calls.filter((call) => call.kind === kind),
    plugin: {
      name: 'test',
      summary: '',
      open: (_, { readonly }) => call(readonly ? 'open read-only' : 'open', 0, 0, () => device),
    },
  };
  return disk;
}

export const failure = (code) => Object.assign(new Error(`a test’s ${code}`), { code });
