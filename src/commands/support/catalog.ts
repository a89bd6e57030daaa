import type { TshCommandClass } from './command.js';

export interface CatalogEntry {
  /** The words that choose it: "cp", "nbd serve". */
  name: string;
  load(): Promise<{ default: TshCommandClass }>;
}

/** Every command, in the order that help lists them. Each is loaded only when it is used. */
export const catalog: CatalogEntry[] = [
  // Files
  { name: 'cp', load: () => import('../cp.js') },
  { name: 'sftp', load: () => import('../sftp.js') },
  // Shells
  { name: 'ssh', load: () => import('../ssh.js') },
  // Ports
  { name: 'forward', load: () => import('../forward.js') },
  // Disks
  { name: 'nbd serve', load: () => import('../nbd/serve.js') },
  // Jobs
  { name: 'dist run', load: () => import('../dist/run.js') },
  { name: 'dist map', load: () => import('../dist/map.js') },
  { name: 'dist eval', load: () => import('../dist/eval.js') },
  { name: 'dist repl', load: () => import('../dist/repl.js') },
  { name: 'dist nodes', load: () => import('../dist/nodes.js') },
  // The rest
  { name: 'completions', load: () => import('../completions.js') },
  { name: 'demo', load: () => import('../demo.js') },
];

/** The command that these arguments begin with. */
export function findEntry(argv: string[]): CatalogEntry | undefined {
  return catalog.find(({ name }) => name.split(' ').every((word, i) => argv[i] === word));
}
