import type { Plugin, PluginLoader } from '../plugin.js';

/** Every plugin, in the order that help lists them. Each is loaded only when it is used. */
export const plugins: Record<string, () => Promise<{ default: Plugin | PluginLoader }>> = {
  // Local
  file: () => import('./file/index.js'),
  memory: () => import('./memory.js'),
  null: () => import('./null.js'),
  // Remote
  ssh: () => import('./ssh/index.js'),
  curl: () => import('./curl/index.js'),
  nbd: () => import('./proxy/index.js'),
  // Made up on the spot
  data: () => import('./data.js'),
  floppy: () => import('./floppy.js'),
  tar: () => import('./tar.js'),
  // Scripts
  script: () => import('./script.js'),
  sh: () => import('./sh.js'),
  eval: () => import('./eval.js'),
};
