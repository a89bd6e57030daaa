import type { Filter } from '../plugin.js';

/** Every filter, in the order that help lists them. Each is loaded only when it is used. */
export const filters: Record<string, () => Promise<{ default: Filter }>> = {};
