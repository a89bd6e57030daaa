import { basename, parse } from 'node:path';
import { isAnyArrayBuffer } from 'node:util/types';
import { errorCode, TshError, UsageError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import { splitWord } from '../../config.js';
import { type BlockDevice, DiskError } from '../../device.js';
import { Param } from '../../params.js';
import type { Export, Filter, Plugin, ServerContext } from '../../plugin.js';
import { importModule, type UserModule } from './module.js';

type Callable = (...args: unknown[]) => unknown;
type Loose = Record<string, unknown>;
type Guard = (owner: Loose, name: string) => ((...args: unknown[]) => Promise<unknown>) | undefined;

const UNIT_FIELDS = ['name', 'summary', 'params', 'others', 'debugFlags', 'main'];
const UNIT_CALLS = ['configure', 'dump', 'preconnect', 'defaultExport', 'stop'];
const DEVICE_FIELDS = ['size', 'fua', 'fastZero', 'multiConn', 'rotational', 'description', 'blockSize'];
const DEVICE_CALLS = ['flush', 'trim', 'zero', 'extents', 'cache', 'close'];

type UnitOf<Kind> = Kind extends 'plugin' ? Plugin : Filter;

/** A user's module as a plugin or a filter. */
export async function loadUserUnit<Kind extends 'plugin' | 'filter'>(
  kind: Kind,
  script: string,
  server?: ServerContext,
): Promise<UnitOf<Kind>> {
  const module = await importModule(script);
  const unit = guardedUnit(kind, script, (module.exports.default ?? module.exports) as Loose, module.explain);
  if (server) logStrayRejections(module, server);
  return unit;
}

/** Whatever a user's plugin or filter throws or wrongly gives becomes an error that names `script`. */
export function guardedUnit<Kind extends 'plugin' | 'filter'>(
  kind: Kind,
  script: string,
  own: Loose,
  explain: UserModule['explain'],
): UnitOf<Kind> {
  checkShape(kind, script, own);
  const guard = guardFor(script, explain);
  const unit: Loose = { name: parse(script).name, summary: `The ${kind} in ${basename(script)}` };
  if (kind === 'plugin' && own.configure && !own.params) unit.others = { help: 'Passed to the script’s configure' };
  for (const field of UNIT_FIELDS) if (own[field] !== undefined) unit[field] = own[field];
  for (const name of UNIT_CALLS) unit[name] = guard(own, name);
  const list = guard(own, 'listExports');
  unit.listExports = list && (async (...args: unknown[]) => exportList(script, await list(...args)));
  for (const name of ['open', 'connect']) {
    const open = guard(own, name);
    unit[name] = open && (async (...args: unknown[]) => guardedDevice(script, (await open(...args)) as Loose, guard));
  }
  return unit as never;
}

function checkShape(kind: string, script: string, own: Loose): void {
  const wrong = (cause: string): UsageError =>
    new UsageError(`load ${quoted(script)}: ${cause}`, { hint: `See "Writing a ${kind}" in docs/nbd-scripts.md.` });
  const enough = kind === 'plugin' ? ['open'] : ['open', 'connect', 'preconnect', 'listExports', 'defaultExport'];
  if (!enough.some((name) => typeof own[name] === 'function')) throw wrong('it exports no open function');
  for (const [key, declared] of Object.entries(own.params ?? {})) {
    if (!(declared instanceof Param)) throw wrong(`its parameter ${quoted(key)} is not made with param`);
    // The config holds the undeclared parameters under that name.
    if (key === 'others' || splitWord(`${key}=`)?.[0] !== key) throw wrong(`no parameter can be called ${quoted(key)}`);
  }
}

function guardFor(script: string, explain: UserModule['explain']): Guard {
  return (owner, name) => {
    if (typeof owner[name] !== 'function') return undefined;
    return async (...args) => {
      try {
        return await (owner[name] as Callable)(...args);
      } catch (error) {
        // These explain themselves: they come from the layer below, or were written for the user.
        if (error instanceof TshError) throw error;
        const message = `${basename(script)}: ${name}: ${explain(error)}`;
        throw new DiskError(errorCode(error) ?? 'EIO', message, { cause: error });
      }
    };
  };
}

/** The script gets buffers of its own: a lent one holds other clients' data, and is used again after the call. */
async function guardedDevice(script: string, handle: Loose | undefined, guard: Guard): Promise<BlockDevice> {
  const read = handle && guard(handle, 'read');
  if (!handle || !read) throw new DiskError('EINVAL', `${basename(script)}: open gave no disk with a read function`);
  const write = guard(handle, 'write');
  const wrong = (cause: string): DiskError => new DiskError('EIO', `${basename(script)}: ${cause}`);
  const device: Loose = {
    async read(buffer: Buffer, offset: number) {
      const own = Buffer.alloc(buffer.length);
      const result = (await read(own, offset)) ?? own;
      const data = asBytes(result);
      const count = data?.length ?? countIn(result, 'bytesRead');
      // Taken for "I have filled the buffer", a string or a Response would be served as zeros.
      if (count === undefined) throw wrong('read: returned something that is neither bytes nor their count');
      if (count !== own.length) throw wrong(`read: gave ${count} bytes instead of ${own.length}`);
      buffer.set(data ?? own);
    },
  };
  if (write) {
    device.write = async (data: Buffer, ...rest: unknown[]) => {
      const count = countIn(await write(Buffer.from(data), ...rest), 'bytesWritten') ?? data.length;
      if (count !== data.length) throw wrong(`write: took ${count} bytes instead of ${data.length}`);
    };
  }
  for (const name of DEVICE_CALLS) device[name] = guard(handle, name);
  for (const name of DEVICE_FIELDS) {
    const value = await (guard(handle, name)?.() ?? handle[name]);
    device[name] = typeof value === 'bigint' ? Number(value) : value;
  }
  return device as unknown as BlockDevice;
}

function asBytes(result: unknown): Uint8Array | undefined {
  if (isAnyArrayBuffer(result)) return new Uint8Array(result);
  return ArrayBuffer.isView(result) ? new Uint8Array(result.buffer, result.byteOffset, result.byteLength) : undefined;
}

/** What readSync and Buffer's copy return, or a FileHandle's read and write. A short one must not pass for success. */
function countIn(result: unknown, field: 'bytesRead' | 'bytesWritten'): number | undefined {
  const count = (result as Loose | undefined)?.[field] ?? result;
  return typeof count === 'number' || typeof count === 'bigint' ? Number(count) : undefined;
}

function exportList(script: string, given: unknown): Export[] {
  const list = Array.isArray(given) ? given.map((each) => (typeof each === 'string' ? { name: each } : each)) : [given];
  if (Array.isArray(given) && list.every((each) => typeof each?.name === 'string')) return list;
  throw new DiskError('EIO', `${basename(script)}: listExports: gave no list of names`);
}

/** A promise that the script forgot to wait for is its mistake, and no reason to drop every client. */
function logStrayRejections({ explain }: UserModule, { log, signal }: ServerContext): void {
  const tell = (error: unknown): void => log.error(`a promise that nothing waits for failed: ${explain(error)}`);
  process.on('unhandledRejection', tell);
  signal.addEventListener('abort', () => process.off('unhandledRejection', tell));
}
