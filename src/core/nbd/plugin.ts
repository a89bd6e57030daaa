import type { LoginOptions } from '../ssh/host.js';
import type { Awaitable, BlockDevice, Layer } from './device.js';
import type { Params, ParamValues } from './params.js';

/** Where messages go. It makes them printable. */
export interface Log {
  error(text: string): void;
  warn(text: string): void;
  /** Shown only with -v. */
  debug(text: string): void;
}

/** What a plugin or filter may know of the server. */
export interface ServerContext {
  /** -r. */
  readonly: boolean;
  log: Log;
  /** This unit's own flags: `-D curl.verbose=1` gives `{ verbose: 1 }`. */
  debugFlags: Readonly<Record<string, number>>;
  env: NodeJS.ProcessEnv;
  /** @internal The prompter and the event sink, to spread into the options of an SSH login. */
  login: LoginOptions;
  /** @internal Whether standard input carries the protocol (-s), so that nothing else may read it. */
  stdinTaken: boolean;
  /** Aborts when the server is told to stop. */
  signal: AbortSignal;
  /** @internal Has a private folder, with what it then holds, given to the user of -u when the server becomes that user. */
  handOver(folder: string): void;
}

export type Peer =
  | { family: 'ipv4' | 'ipv6'; address: string; port: number }
  /** The credentials are there where the system gives them. */
  | { family: 'unix'; pid?: number; uid?: number; gid?: number }
  /** Pipes, or the server itself. */
  | { family: 'none' };

export interface ClientContext {
  /** Counts from 1. The server's own use of a layer has 0. */
  id: number;
  peer: Peer;
  /** As the client sent it: data, never to be trusted. Empty until it has chosen. */
  exportName: string;
  tls: boolean;
  /** Nothing will be written. */
  readonly: boolean;
  log: Log;
  /** Aborts when the client has gone or the server stops. */
  signal: AbortSignal;
}

export interface Export {
  name: string;
  description?: string;
}

/** A parameter that no declaration names, as typed. */
export type OtherParam = [key: string, value: string];

/** What `configure` is given: each declared parameter's value, and the undeclared ones in order. */
export type Config<P extends Params> = ParamValues<P> & { others: OtherParam[] };

/** One declaration feeds parsing, --help, --dump-plugin and completion. */
export interface Unit<P extends Params = Params, State = unknown> {
  name: string;
  summary: string;
  params?: P;
  /** Takes the keys that `params` lacks, and says for help what they mean. For a filter, this says which. */
  others?: { help: string; accepts?(key: string): boolean };
  /** The flags of -D, each with its help. */
  debugFlags?: Record<string, string>;
  /** Runs once, after the last client has gone. */
  stop?(state: State): Awaitable<unknown>;
  /**
   * Runs as a client connects, before it has said anything. Throw to turn it away.
   * The layers below a filter are asked after it, or when it calls `askBelow`.
   */
  preconnect?(state: State, client: ClientContext, askBelow?: () => Promise<void>): Awaitable<unknown>;
}

/** `State` is what `configure` returns and all clients share. Without `configure` it is the parameters. */
export interface Plugin<P extends Params = Params, State = unknown> extends Unit<P, State> {
  /** The parameter that a bare value sets. */
  main?: string;
  /** More lines for --dump-plugin. It runs in place of `configure`, with the parameters as typed. */
  dump?(given: OtherParam[], server: ServerContext): Awaitable<Record<string, string>>;
  /** Runs once, before the server listens. Throw a UsageError for parameters that do not go together. */
  configure?(config: Config<P>, server: ServerContext): Awaitable<State>;
  /** By default there is one export, the default one. */
  listExports?(state: State, client: ClientContext): Awaitable<Export[]>;
  /** The name that the empty name stands for. */
  defaultExport?(state: State, client: ClientContext): Awaitable<string>;
  open(state: State, client: ClientContext): Awaitable<BlockDevice>;
}

/** The layers under a filter. Whatever it opens and leaves open is closed after it. */
export interface Below {
  /** With the client's own export name, `readonly` and `signal`, unless they are given. */
  open(changes?: { exportName?: string; readonly?: boolean; signal?: AbortSignal }): Promise<Layer>;
  listExports(): Promise<Export[]>;
  defaultExport(): Promise<string>;
}

/** A filter says only what it changes. */
export interface Filter<P extends Params = Params, State = unknown> extends Unit<P, State> {
  /** Runs after the layers below are configured. What it opens through `below` belongs to no client. */
  configure?(config: Config<P>, server: ServerContext, below: Below): Awaitable<State>;
  listExports?(below: Below, state: State, client: ClientContext): Awaitable<Export[]>;
  defaultExport?(below: Below, state: State, client: ClientContext): Awaitable<string>;
  /** Is given the layer below, already open. */
  open?(next: Layer, state: State, client: ClientContext): Awaitable<BlockDevice>;
  /** In place of `open`, for a filter that opens the layer below itself: otherwise, again, or never. */
  connect?(below: Below, state: State, client: ClientContext): Awaitable<BlockDevice>;
}

/** Makes a plugin of a script, which is `script=` or the first bare value. The other words go to that plugin. */
export interface PluginLoader {
  name: string;
  summary: string;
  load(script: string, server: ServerContext): Promise<Plugin>;
}

export function definePlugin<P extends Params = Record<never, never>, State = Config<P>>(
  plugin: Plugin<P, State>,
): Plugin<P, State> {
  return plugin;
}

export function defineFilter<P extends Params = Record<never, never>, State = Config<P>>(
  filter: Filter<P, State>,
): Filter<P, State> {
  return filter;
}
