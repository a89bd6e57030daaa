import { ignore } from '../core/base/async.js';
import { describeCause, UsageError } from '../core/base/errors.js';
import { printable, quoted } from '../core/base/text.js';
import { splitWord } from '../core/nbd/config.js';
import type { Params } from '../core/nbd/params.js';
import type * as nbd from '../core/nbd/plugin.js';
import { guardedUnit } from '../core/nbd/plugins/scripts/user-unit.js';
import { type Address, listen } from '../core/nbd/server/listen.js';
import { NbdServer as Server } from '../core/nbd/server/server.js';
import { loadTls } from '../core/nbd/server/tls.js';
import { buildStack } from '../core/nbd/stack.js';
import { formatUri } from '../core/nbd/uri.js';
import type { Endpoint } from '../core/ssh/connection.js';
import type { LoginOptions } from '../core/ssh/host.js';
import { asListener, opening } from './calls.js';
import * as is from './checks.js';
import { type ListenAddress, toEndpoint } from './forward.js';
import { forCore, isLogin } from './login.js';

/** For help and messages. A script's default to its file's name. */
interface Titles {
  name?: string;
  summary?: string;
}

/** A source of disks. `State` is what `configure` returns and all clients share; without it, the parameters. */
export interface Plugin<P extends Params = Params, State = unknown>
  extends Titles,
    Omit<nbd.Plugin<P, State>, keyof Titles> {}

/** Lies over a plugin, and says only what it changes. */
export interface Filter<P extends Params = Params, State = unknown>
  extends Titles,
    Omit<nbd.Filter<P, State>, keyof Titles> {}

/** Returns its argument, with the types of the parameters worked out. */
export function definePlugin<P extends Params = Record<never, never>, State = nbd.Config<P>>(
  plugin: Plugin<P, State>,
): Plugin<P, State> {
  return plugin;
}

/** Returns its argument, with the types of the parameters worked out. */
export function defineFilter<P extends Params = Record<never, never>, State = nbd.Config<P>>(
  filter: Filter<P, State>,
): Filter<P, State> {
  return filter;
}

type ParamValue = string | number | boolean;

export interface NbdOptions {
  /** The `KEY=VALUE`s of the plugin and the filters. A list gives its key once for each value. */
  params?: Record<string, ParamValue | ParamValue[] | undefined>;
  /** Nearest to the client first: names of built-in filters, or a program's own. */
  filters?: (string | Filter)[];
  /** By default a Unix socket in a new private folder. */
  listen?: ListenAddress;
  readonly?: boolean;
  /** Makes TLS required, with a folder of certificates or a file of keys, laid out as for nbdkit. */
  tls?: { certificates: string; verifyPeer?: boolean } | { pskFile: string };
  /** For a plugin that logs in over SSH. */
  login?: LoginOptions;
  /** Gets the server's messages, which are otherwise dropped. Later versions may add types of event. */
  onEvent?(event: { type: 'failure' | 'warning' | 'debug'; text: string }): void;
  /** Stops the start. Afterwards, use close(). */
  signal?: AbortSignal;
}

const isUnit = is.that('a name or an object', (value) => typeof value === 'string' || Object(value) === value);
const isParamValue = is.that('a string, a number, true or false, or a list of those', (value) =>
  [value].flat().every((each) => ['string', 'number', 'boolean'].includes(typeof each)),
);
const isPsk = is.options({ pskFile: is.text }, 'pskFile');
const isCertificates = is.options({ certificates: is.text, verifyPeer: is.boolean }, 'certificates');
const isOptions = is.options<NbdOptions>({
  params: is.recordOf(isParamValue),
  filters: is.listOf(isUnit),
  listen: is.object,
  readonly: is.boolean,
  tls: (name, value) => ('pskFile' in Object(value) ? isPsk : isCertificates)(name, value),
  login: isLogin,
  onEvent: is.callback,
  signal: is.signal,
});

export interface NbdServer {
  /** As qemu and libnbd take it. */
  readonly uri: string;
  readonly endpoint: Endpoint;
  /** Answers the requests under way, hangs up, and stops the filters and the plugin. */
  close(): Promise<void>;
}

/** Serves a program's own plugin, or what `tsh nbd serve` takes as its PLUGIN. Resolves once it listens. */
export async function serveNbd(plugin: string | Plugin, options: NbdOptions = {}): Promise<NbdServer> {
  const { readonly, onEvent, signal } = isOptions('options', options);
  isUnit('plugin', plugin);
  const login = forCore(options.login);
  const logAs = (type: 'failure' | 'warning' | 'debug') => (text: string) =>
    asListener(onEvent)({ type, text: printable(text) });
  const log = { error: logAs('failure'), warn: logAs('warning'), debug: logAs('debug') };
  const address = addressOf(options.listen);
  const tls = options.tls && (await loadTls({ mode: 'require', ...tlsChoices(options.tls) }, log));
  const filters = options.filters?.map((filter) => adopt('filter', filter));
  const finished = new AbortController();
  const settings = { filters, readonly, log, login, signal: finished.signal };
  const build = () => buildStack([adopt('plugin', plugin), ...toWords(options.params)], settings);
  const stack = await opening(build, (late) => late.stop(), signal).catch((error: unknown) => {
    finished.abort();
    throw error;
  });

  const server = new Server(stack, { log, readonly, tls });
  const stop = async (): Promise<void> => {
    await server.stop();
    finished.abort();
    await stack.stop();
  };
  const listener = await listen(address, {
    accept: (socket) => server.serve(socket),
    error: (cause) => log.error(`accept a client: ${describeCause(cause)}`),
  }).catch(async (error: unknown) => {
    await stop().catch(ignore);
    throw error;
  });
  const endpoint = listener.endpoint as Endpoint;
  let closing: Promise<void> | undefined;
  return {
    uri: formatUri(endpoint, '', tls !== undefined),
    endpoint,
    close() {
      if (!closing) listener.close();
      closing ??= stop();
      return closing;
    },
  };
}

/** An object is held to the same rules as a script that exports it. */
function adopt<Kind extends 'plugin' | 'filter'>(kind: Kind, unit: string | Titles) {
  return typeof unit === 'string' ? unit : guardedUnit(kind, unit.name ?? kind, unit as never, describeCause);
}

function addressOf(wanted: ListenAddress | undefined): Address {
  if (!wanted) return { type: 'private' };
  const endpoint = toEndpoint('listen', wanted);
  return 'path' in endpoint ? { type: 'unix', ...endpoint } : { type: 'tcp', ...endpoint };
}

function tlsChoices(tls: NonNullable<NbdOptions['tls']>) {
  return 'pskFile' in tls
    ? { folders: [], pskFile: tls.pskFile }
    : { folders: [tls.certificates], verifyPeer: tls.verifyPeer };
}

function toWords(params: NbdOptions['params'] = {}): string[] {
  return Object.entries(params).flatMap(([key, values = []]) => {
    // Such a word would pass for the plugin's bare value.
    if (splitWord(`${key}=`)?.[0] !== key) throw new UsageError(`${quoted(key)} is not the name of a parameter`);
    return [values].flat().map((value) => `${key}=${value}`);
  });
}
