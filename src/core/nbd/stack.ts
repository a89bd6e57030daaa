import { ignore } from '../base/async.js';
import { describeCause, UsageError } from '../base/errors.js';
import { expandShortForm, findFilter, findPlugin } from './catalog.js';
import { parseConfig, shareOutWords, splitWord } from './config.js';
import type { BlockDevice, Layer } from './device.js';
import { toLayer } from './layer.js';
import type { Below, ClientContext, Export, Filter, Log, OtherParam, Plugin, ServerContext, Unit } from './plugin.js';

/** A configured plugin with the filters over it: what a server serves. */
export interface Stack {
  /** Outermost first; the plugin is last. */
  names: string[];
  preconnect(client: ClientContext): Promise<void>;
  listExports(client: ClientContext): Promise<Export[]>;
  defaultExport(client: ClientContext): Promise<string>;
  open(client: ClientContext): Promise<Layer>;
  stop(): Promise<void>;
}

export interface StackOptions extends Partial<Omit<ServerContext, 'debugFlags'>> {
  /** Outermost first. */
  filters?: (string | Filter)[];
  /** As -D names them: `{ 'curl.verbose': 1 }`. */
  debugFlags?: Record<string, number>;
}

export interface Units {
  filters: Filter[];
  plugin: Plugin;
  /** The words that are left for them. */
  words: string[];
}

const silentLog: Log = { error: ignore, warn: ignore, debug: ignore };

/** Builds and configures a stack from nbdkit's words: a plugin or a short form, then `[KEY=]VALUE`s. */
export async function buildStack(words: [string | Plugin, ...string[]], options: StackOptions = {}): Promise<Stack> {
  const { filters, plugin, words: parameters } = await loadUnits(words, options);
  const shares = shareOutWords(parameters, filters, plugin);
  warnOfUnusedFlags([...filters, plugin], options);
  let stack = await startPlugin(plugin, shares.pop() ?? [], serverContext(plugin.name, options));
  for (const filter of filters.toReversed()) {
    try {
      stack = await startFilter(filter, shares.pop() ?? [], serverContext(filter.name, options), stack);
    } catch (error) {
      await stack.stop().catch(ignore);
      throw error;
    }
  }
  return stack;
}

export async function loadUnits(
  [first, ...rest]: [string | Plugin, ...string[]],
  options: StackOptions,
): Promise<Units> {
  const load = (filter: string | Filter): Filter | Promise<Filter> =>
    typeof filter === 'string' ? findFilter(filter, serverContext('script', options)) : filter;
  const filters = await Promise.all((options.filters ?? []).map(load));
  if (typeof first !== 'string') return { filters, plugin: first, words: rest };
  const [name = '', ...words] = [...expandShortForm(first), ...rest];
  const found = await findPlugin(name);
  if (!('load' in found)) return { filters, plugin: found, words };
  const at = words.findIndex((word) => (splitWord(word)?.[0] ?? 'script') === 'script');
  const script = words[at];
  if (script === undefined) throw new UsageError(`${name} needs script=FILE`);
  const plugin = await found.load(script.replace(/^script=/, ''), serverContext(name, options));
  return { filters, plugin, words: words.toSpliced(at, 1) };
}

/** A client that is no connection: the server's own use of a stack, or a test's. */
export function localClient(changes: Partial<ClientContext> = {}): ClientContext {
  const { signal } = new AbortController();
  const peer = { family: 'none' } as const;
  return { id: 0, peer, exportName: '', tls: false, readonly: false, log: silentLog, signal, ...changes };
}

export function serverContext(name: string, options: StackOptions): ServerContext {
  const { readonly = false, log = silentLog, env = process.env, stdinTaken = false } = options;
  const { login = { env }, signal = new AbortController().signal, handOver = ignore } = options;
  const own = Object.entries(options.debugFlags ?? {}).filter(([flag]) => flag.startsWith(`${name}.`));
  const debugFlags = Object.fromEntries(own.map(([flag, value]) => [flag.slice(name.length + 1), value]));
  return { readonly, log, env, stdinTaken, login, signal, debugFlags, handOver };
}

function warnOfUnusedFlags(units: Unit[], { debugFlags = {}, log }: StackOptions): void {
  const known = units.flatMap(({ name, debugFlags = {} }) => Object.keys(debugFlags).map((flag) => `${name}.${flag}`));
  for (const flag of Object.keys(debugFlags))
    if (!known.includes(flag)) log?.warn(`debug flag -D ${flag} was not used`);
}

async function startPlugin(plugin: Plugin, given: OtherParam[], server: ServerContext): Promise<Stack> {
  const config = await parseConfig(plugin, given, server);
  const state = (await plugin.configure?.(config, server)) ?? config;
  const defaultExport = async (client: ClientContext): Promise<string> =>
    (await plugin.defaultExport?.(state, client)) ?? '';
  return {
    names: [plugin.name],
    preconnect: async (client) => void (await plugin.preconnect?.(state, client)),
    defaultExport,
    listExports: async (client) =>
      (await plugin.listExports?.(state, client)) ?? [{ name: await defaultExport(client) }],
    async open(client) {
      const exportName = client.exportName || (await defaultExport(client));
      return checked(plugin.name, await plugin.open(state, { ...client, exportName }), client);
    },
    stop: async () => void (await plugin.stop?.(state)),
  };
}

async function startFilter(filter: Filter, given: OtherParam[], server: ServerContext, next: Stack): Promise<Stack> {
  const config = await parseConfig(filter, given, server);
  const shared = reach(next, localClient({ readonly: server.readonly, log: server.log, signal: server.signal }));
  const state = (await undoing(shared.closeAll, async () => filter.configure?.(config, server, shared))) ?? config;
  return {
    names: [filter.name, ...next.names],
    async preconnect(client) {
      let asked: Promise<void> | undefined;
      const askBelow = (): Promise<void> => {
        asked ??= next.preconnect(client);
        return asked;
      };
      await filter.preconnect?.(state, client, askBelow);
      await askBelow();
    },
    listExports: async (client) =>
      (await filter.listExports?.(reach(next, client), state, client)) ?? next.listExports(client),
    defaultExport: async (client) =>
      (await filter.defaultExport?.(reach(next, client), state, client)) ?? next.defaultExport(client),
    open(client) {
      const below = reach(next, client);
      return undoing(below.closeAll, async () => {
        const open = async (layer: Layer): Promise<BlockDevice> => filter.open?.(layer, state, client) ?? layer;
        const device = await (filter.connect ? filter.connect(below, state, client) : open(await below.open()));
        const layer = await checked(filter.name, device, client);
        return { ...layer, close: () => layer.close().finally(below.closeAll) };
      });
    },
    async stop() {
      try {
        await filter.stop?.(state);
      } finally {
        await shared.closeAll().finally(next.stop);
      }
    },
  };
}

function checked(name: string, device: BlockDevice, client: ClientContext): Promise<Layer> {
  return undoing(
    async () => device?.close?.(),
    async () => toLayer(name, device, client.readonly),
  );
}

async function undoing<T>(undo: () => Promise<unknown>, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    await undo().catch(ignore);
    throw error;
  }
}

/** One client's way to the layers below, which keeps track of what is open. */
function reach(next: Stack, client: ClientContext): Below & { closeAll(): Promise<void> } {
  const opened = new Set<Layer>();
  return {
    listExports: () => next.listExports(client),
    defaultExport: () => next.defaultExport(client),
    async open({ exportName = client.exportName, readonly = client.readonly, signal = client.signal } = {}) {
      const layer = await next.open({ ...client, exportName, readonly, signal });
      opened.add(layer);
      return { ...layer, close: () => layer.close().finally(() => opened.delete(layer)) };
    },
    async closeAll() {
      for (const layer of opened) await layer.close().catch((error) => client.log.error(describeCause(error)));
      opened.clear();
    },
  };
}
