import { once } from 'node:events';
import type { Socket } from 'node:net';
import { abortable, deferred, ignore } from '../../core/base/async.js';
import { describeCause, TshError } from '../../core/base/errors.js';
import { version } from '../../core/base/version.js';
import { helpWidth, wrapped } from '../../core/base/wrap.js';
import { findFilter, findPlugin } from '../../core/nbd/catalog.js';
import { loadNative } from '../../core/nbd/native.js';
import type { Plugin } from '../../core/nbd/plugin.js';
import { plugins } from '../../core/nbd/plugins/index.js';
import { type Address, type Listener, listen } from '../../core/nbd/server/listen.js';
import { NbdServer, type ServerSettings } from '../../core/nbd/server/server.js';
import { buildStack, loadUnits, type Stack } from '../../core/nbd/stack.js';
import { formatUri } from '../../core/nbd/uri.js';
import type { Endpoint } from '../../core/ssh/connection.js';
import { Reporter } from '../../tui/nbd/reporter.js';
import { prompterFor } from '../../tui/prompts/prompter.js';
import { type Detach, inBackground, writePidFile } from '../support/background.js';
import { runCaptive } from '../support/captive.js';
import type { Manual } from '../support/command.js';
import type { Completes } from '../support/flags.js';
import { dumpConfig, dumpPlugin, unitHelp } from '../support/nbd/describe.js';
import { NbdkitFlags } from '../support/nbd/flags.js';
import { become, descriptorsIn, findIdentity, joinStreams, watchParent } from '../support/nbd/process.js';

/** A plugin that will not stop must not keep the process. */
const STOP_LIMIT_MS = 30_000;

export default class NbdServe extends NbdkitFlags {
  static manual: Manual = {
    summary: 'Serve a disk over NBD, from a file, an SSH host, a URL or a script',
    synopsis: ['[FLAG...] PLUGIN [[KEY=]VALUE...]', '[FLAG...] FILE|HOST:PATH|URL [KEY=VALUE...]'],
    details:
      "It takes nbdkit's command line, but listens only on loopback unless -i says otherwise, and stays in the " +
      'foreground unless -P is given. The second form listens on a private Unix socket and prints its URI. ' +
      'With a plugin or a filter, --help shows its parameters.',
    examples: [
      ['Serve a file, and watch how it is used', 'tsh nbd serve disk.img'],
      ['Convert a remote disk', `tsh nbd serve -r db1:vm.img --run 'qemu-img convert -O qcow2 "$uri" vm.qcow2'`],
      ['A sparse terabyte in memory, on port 10809', 'tsh nbd serve memory 1T'],
      ['One partition of a compressed image', 'tsh nbd serve --filter=partition --filter=xz disk.img.xz partition=1'],
    ],
  };
  static operandsComplete: Completes[] = ['nbd-disk'];

  async execute(): Promise<number> {
    const { stdout, interrupts } = this.context;
    if (this.versionWanted || this.dumpConfig || this.dumpPlugin) {
      stdout.write(await this.facts());
      return 0;
    }
    if (this.exitWithParent) watchParent(this.context.parent, () => interrupts.raise('SIGTERM'));
    const address = this.address();
    const staying = this.foreground || this.exitWithParent || this.run !== undefined || address?.type === 'inherited';
    if (this.pidFile === undefined || !address || staying) return this.start(address);
    const typed = [...this.operands, ...this.given.map(({ value = '' }) => value)];
    return inBackground(this.context, (detach) => this.start(address, detach), descriptorsIn(typed));
  }

  override async helpText(standard: string): Promise<string> {
    const width = helpWidth(this.context.stdout);
    const filters = await Promise.all(this.filters.map((name) => findFilter(name)));
    const sections = filters.map((filter) => unitHelp('Filter', filter, width));
    if (this.operands.length > 0) sections.push(unitHelp('Plugin', await this.namedPlugin(), width));
    return `${standard}\n${sections.join('\n\n') || wrapped(this.unitNames, width)}\n`;
  }

  private async facts(): Promise<string> {
    if (this.dumpConfig) return dumpConfig();
    if (this.dumpPlugin) return dumpPlugin(await this.namedPlugin(), this.words, this.context.env);
    const plugin = this.operands.length > 0 ? `${(await this.namedPlugin()).name} ${version}\n` : '';
    return `tsh ${version}\n${plugin}`;
  }

  /** A plugin that runs scripts describes itself until it is given one. */
  private async namedPlugin(): Promise<Omit<Plugin, 'open'>> {
    const [name, ...parameters] = this.words;
    if (parameters.length === 0 && Object.hasOwn(plugins, name)) return findPlugin(name);
    return (await loadUnits(this.words, { env: this.context.env, signal: this.signal })).plugin;
  }

  private async start(address: Address | undefined, detach?: Detach): Promise<number> {
    const { terminal, stdout, env } = this.context;
    const reporter = new Reporter({
      title: this.title,
      terminal,
      verbose: this.verbose,
      events: this.json ? stdout : undefined,
    });
    const { log } = reporter;
    if (this.logTo) await reporter.logTo(this.logTo);
    const settings = { ...(await this.serverSettings(log)), onEvent: reporter.client.bind(reporter) };
    const identity = (this.user ?? this.group) === undefined ? {} : findIdentity(this.user, this.group);
    // The user that we become may be unable to read it.
    if (identity.uid !== undefined) await loadNative();
    const finished = new AbortController();
    const signal = AbortSignal.any([this.signal, finished.signal]);
    const login = { env, prompter: prompterFor(this.context.terminal), onEvent: reporter.login.bind(reporter) };
    const folders: string[] = [];
    const handOver = (folder: string): void => void folders.push(folder);
    const options = { log, env, login, signal, handOver, readonly: this.readonly, stdinTaken: this.single };
    const building = buildStack(this.words, { ...options, filters: this.filters, debugFlags: this.debugFlags().units });
    const stack = await abortable(building, signal);
    const server = new NbdServer(stack, settings);
    let listener: Listener | undefined;
    try {
      const error = (cause: Error): void => log.error(`accept a client: ${describeCause(cause)}`);
      const unprivileged = deferred();
      const accept = (socket: Socket): void => {
        socket.on('error', ignore);
        void unprivileged.promise.then(() => server.serve(socket));
      };
      const admitClients = (): void => {
        become(identity, folders);
        unprivileged.resolve();
      };
      listener = address && (await listen(address, { accept, error }));
      if (identity.uid !== undefined) listener?.handOver?.(identity.uid);
      return await this.serve({
        address,
        stack,
        server,
        settings,
        reporter,
        endpoint: listener?.endpoint,
        detach,
        admitClients,
      });
    } finally {
      listener?.close();
      await server.stop();
      finished.abort();
      await stopInTime(stack);
      if (listener) reporter.stopped(server.activity);
    }
  }

  private async serve(running: Running): Promise<number> {
    const { address, server, settings, reporter, endpoint, detach, admitClients } = running;
    const { terminal, stdout, interrupts } = this.context;
    process.on('SIGQUIT', () => interrupts.raise('SIGQUIT'));
    const uri = endpoint && formatUri(endpoint, this.exportName ?? '', settings.tls?.required ?? false);
    const watched = terminal.live && address && !detach && !this.json && this.run === undefined;
    // Loaded first, as the user that we become may be unable to read it.
    const view = watched ? await import('../../tui/nbd/view.js') : undefined;
    const shown = await view?.showServer(terminal, {
      title: this.title,
      uri,
      layers: running.stack.names,
      activity: server.activity,
      readonly: this.readonly,
    });
    try {
      if (this.pidFile !== undefined) writePidFile(this.pidFile);
      // As in nbdkit, the command keeps the original user.
      const captive =
        this.run === undefined ? undefined : runCaptive(this.run, this.runVariables(running, uri), this.context);
      reporter.listening(uri, endpoint);
      const picked = address?.type === 'private' || (address?.type === 'tcp' && address.port === 0);
      if (picked && !captive && !this.json && !(shown && stdout.isTTY)) stdout.write(`${uri}\n`);
      if (detach && !this.logTo) await reporter.logTo('syslog');
      await detach?.({ keepOutput: this.verbose || this.json || this.logTo === 'stderr' });
      // Only now, since another user could not tell the waiting parent that we are ready.
      admitClients();
      if (captive) return await captive;
      const serving = address ? once(this.signal, 'abort') : this.serveStandardStreams(server);
      await abortable<unknown>(serving, this.signal).catch(ignore);
      return 0;
    } finally {
      shown?.close();
    }
  }

  private serveStandardStreams(server: NbdServer): Promise<void> {
    const stdin = this.context.openStdin();
    return server.serve(joinStreams(stdin, this.context.stdout), stdin);
  }

  private runVariables({ endpoint, settings: { tls } }: Running, uri = ''): Record<string, string> {
    return {
      uri,
      nbd: uri,
      port: endpoint && 'port' in endpoint ? String(endpoint.port) : '',
      unixsocket: endpoint && 'path' in endpoint ? endpoint.path : '',
      exportname: this.exportName ?? '',
      ...(tls && { tls: tls.required ? '2' : '1' }),
    };
  }
}

async function stopInTime(stack: Stack): Promise<void> {
  const limit = new AbortController();
  const tooLate = new TshError(`${stack.names.join(', ')} did not stop within ${STOP_LIMIT_MS / 1000} s`, {
    hint: 'Writes that no client had flushed may be lost.',
  });
  const timer = setTimeout(() => limit.abort(tooLate), STOP_LIMIT_MS);
  await abortable(stack.stop(), limit.signal).finally(() => clearTimeout(timer));
}

interface Running {
  address?: Address;
  endpoint?: Endpoint;
  stack: Stack;
  server: NbdServer;
  settings: ServerSettings;
  reporter: Reporter;
  /** Changes to the user of -u. Clients wait for that. */
  admitClients(): void;
  detach?: Detach;
}
