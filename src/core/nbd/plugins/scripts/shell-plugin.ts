import { abortable, ignore } from '../../../base/async.js';
import { Budget } from '../../../base/budget.js';
import { describeCause, UsageError } from '../../../base/errors.js';
import { quoted } from '../../../base/text.js';
import type { BlockDevice } from '../../device.js';
import type { ClientContext, Export, OtherParam, Plugin } from '../../plugin.js';
import { parseExports } from './answers.js';
import type { Methods } from './methods.js';
import { parsed, shellDevice } from './shell-device.js';
import type { Workspace } from './workspace.js';

const THREAD_MODELS = ['serialize_connections', 'serialize_all_requests', 'serialize_requests', 'parallel'];
// Each call is a process.
const MOST_AT_ONCE = 32;

/** A script that speaks nbdkit's sh protocol, from its configuration to its end. `sh` and `eval` differ before that. */
export class ShellPlugin {
  private readonly connections = new Budget(() => 1);
  private threadModel = 'serialize_all_requests';

  constructor(
    private methods: Methods,
    private readonly workspace: Workspace,
  ) {}

  async configure(parameters: OtherParam[]): Promise<this> {
    const { methods } = this;
    try {
      for (const [key, value] of parameters) {
        if (!(await methods.optional('config', [key, value])))
          throw new UsageError(`unknown parameter ${quoted(key)}: the script's config method does not take it`);
      }
      await methods.optional('config_complete');
      await this.learnThreadModel();
      await methods.optional('get_ready');
      await methods.optional('after_fork');
    } catch (error) {
      await this.stop();
      throw error;
    }
    if (this.threadModel === 'parallel') this.methods = methods.atOnce(MOST_AT_ONCE);
    return this;
  }

  async dump(): Promise<Record<string, string>> {
    await this.learnThreadModel();
    const lines = (await this.methods.text('dump_plugin'))?.split('\n').filter(Boolean) ?? [];
    const own = lines.map((line) => /^([^=]*)=?(.*)/s.exec(line)?.slice(1) ?? []);
    return { thread_model: this.threadModel, max_known_status: '3', ...Object.fromEntries(own) };
  }

  preconnect({ readonly }: ClientContext): Promise<unknown> {
    return this.methods.optional('preconnect', [readonly]);
  }

  async listExports(client: ClientContext): Promise<Export[]> {
    return (await this.exports('list_exports', client)) ?? [{ name: await this.defaultExport(client) }];
  }

  async defaultExport(client: ClientContext): Promise<string> {
    return (await this.exports('default_export', client))?.[0]?.name ?? '';
  }

  async open(client: ClientContext): Promise<BlockDevice> {
    const alone = this.threadModel === 'serialize_connections';
    const leave = alone ? await this.waitForTurn(client) : ignore;
    const methods = this.threadModel === 'serialize_requests' ? this.methods.atOnce(1) : this.methods;
    let handle: string | undefined;
    const close = async (): Promise<void> => {
      const complain = (error: unknown): void => client.log.error(describeCause(error));
      if (handle !== undefined) await methods.optional('close', [handle]).catch(complain);
      leave();
    };
    try {
      handle = (await methods.text('open', [client.readonly, client.exportName, client.tls])) ?? '';
      const device = await shellDevice(methods, handle, client.readonly);
      return { ...device, close, multiConn: device.multiConn && !alone };
    } catch (error) {
      await close();
      throw error;
    }
  }

  async stop(): Promise<void> {
    await this.methods.optional('unload').catch(ignore);
    this.workspace.remove();
  }

  private async learnThreadModel(): Promise<void> {
    const wish = (await this.methods.text('thread_model'))?.trim().toLowerCase() ?? '';
    if (THREAD_MODELS.includes(wish)) this.threadModel = wish;
  }

  private async exports(method: string, { readonly, tls }: ClientContext): Promise<Export[] | undefined> {
    const output = await this.methods.optional(method, [readonly, tls]);
    return output && parsed(this.methods, method, output, parseExports);
  }

  private async waitForTurn({ signal }: ClientContext): Promise<() => void> {
    const turn = this.connections.take();
    const leave = (): void => this.connections.give();
    await abortable(turn, signal).catch((error) => {
      turn.then(leave);
      throw error;
    });
    return leave;
  }
}

export const shellCallbacks = {
  preconnect: (plugin, client) => plugin.preconnect(client),
  listExports: (plugin, client) => plugin.listExports(client),
  defaultExport: (plugin, client) => plugin.defaultExport(client),
  open: (plugin, client) => plugin.open(client),
  stop: (plugin) => plugin.stop(),
} satisfies Partial<Plugin<Record<never, never>, ShellPlugin>>;
