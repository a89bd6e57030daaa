import type { PluginLoader } from '../plugin.js';
import { loadUserUnit } from './scripts/user-unit.js';

export default {
  name: 'script',
  summary: 'A JavaScript or TypeScript module, with the built-in plugins’ own interface',
  load: (script, server) => loadUserUnit('plugin', script, server),
} satisfies PluginLoader;
