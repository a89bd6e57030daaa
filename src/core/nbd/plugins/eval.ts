import { type Param, param } from '../params.js';
import { definePlugin, type ServerContext } from '../plugin.js';
import { Methods } from './scripts/methods.js';
import { ShellPlugin, shellCallbacks } from './scripts/shell-plugin.js';
import { Workspace } from './scripts/workspace.js';

const METHODS = {
  get_size: 'Prints the size',
  pread: 'Prints $3 bytes from offset $4',
  pwrite: 'Writes the $3 bytes of its input at offset $4',
  flush: 'Makes writes permanent',
  trim: 'Discards $3 bytes at offset $4',
  zero: 'Zeroes $3 bytes at offset $4',
  extents: 'Prints OFFSET LENGTH TYPE lines for $3 bytes at offset $4',
  cache: 'Prefetches $3 bytes at offset $4',
  open: 'Prints a handle, the others’ $2, for the export $3',
  close: 'Ends a client’s use of its handle',
  preconnect: 'Fails to turn a client away',
  list_exports: 'Prints the exports’ names',
  default_export: 'Prints the name that the empty one stands for',
  export_description: 'Prints a description of the export',
  block_size: 'Prints the least, preferred and greatest size of a request',
  is_rotational: 'Exits 0 for a spinning disk, else 3',
  can_write: 'Exits 0 or 3; by default, whether there is a pwrite',
  can_flush: 'Exits 0 or 3; by default, whether there is a flush',
  can_trim: 'Exits 0 or 3; by default, whether there is a trim',
  can_zero: 'Exits 0 or 3; by default, whether there is a zero',
  can_extents: 'Exits 0 or 3; by default, whether there is an extents',
  can_fast_zero: 'Exits 0 if zero obeys the flag "fast", else 3',
  can_multi_conn: 'Exits 0 if all clients see one disk, else 3',
  can_fua: 'Prints none, emulate or native',
  can_cache: 'Prints none, emulate or native',
  thread_model: 'Prints how many calls may run at once, such as parallel',
  config: 'Takes any other parameter, as $2 and $3',
  config_complete: 'Runs after the last config',
  get_ready: 'Runs before the server listens',
  after_fork: 'Runs after get_ready',
  unload: 'Runs as the server ends',
  dump_plugin: 'Prints more lines for --dump-plugin',
  missing: 'Runs in place of any method that is not given',
};

type Method = keyof typeof METHODS;
type Fragments = Partial<Record<Method, string>>;

export default definePlugin({
  name: 'eval',
  summary: 'Like sh, with a shell fragment for each method on the command line',
  params: Object.fromEntries(
    Object.entries(METHODS).map(([method, help]) => [method, param.string(help, 'SCRIPT').optional()]),
  ) as Record<Method, Param<string | undefined>>,
  others: { help: 'Passed to the config fragment' },
  dump: (given, server) =>
    pluginOf(Object.fromEntries(given.filter(([key]) => Object.hasOwn(METHODS, key))), server).dump(),
  configure: ({ others, ...fragments }, server) => pluginOf(fragments, server).configure(others),
  ...shellCallbacks,
});

function pluginOf(given: Fragments, server: ServerContext): ShellPlugin {
  const implied = (method: Method, answer = 'exit 0'): string | undefined =>
    given[method] === undefined ? undefined : answer;
  const fragments: Fragments = {
    ...given,
    can_write: given.can_write ?? implied('pwrite'),
    can_flush: given.can_flush ?? implied('flush'),
    can_trim: given.can_trim ?? implied('trim'),
    can_zero: given.can_zero ?? implied('zero'),
    can_extents: given.can_extents ?? implied('extents'),
    can_cache: given.can_cache ?? implied('cache', 'echo native'),
  };
  const workspace = new Workspace(server);
  const commands = new Map<string, string[]>();
  for (const [method, text] of Object.entries(fragments))
    if (text !== undefined) commands.set(method, workspace.save(method, text));
  const commandFor = (method: string): string[] | undefined => commands.get(method) ?? commands.get('missing');
  return new ShellPlugin(new Methods({ name: 'eval', tmpdir: workspace.tmpdir, commandFor }, server), workspace);
}
