import type { Filter } from '../plugin.js';

/** Every filter, in the order that help lists them. Each is loaded only when it is used. */
export const filters: Record<string, () => Promise<{ default: Filter }>> = {
  log: () => import('./log.js'),
  'retry-request': () => import('./retry-request.js'),
  retry: () => import('./retry.js'),
  cow: () => import('./cow.js'),
  cache: () => import('./cache.js'),
  readahead: () => import('./readahead.js'),
  offset: () => import('./offset.js'),
  partition: () => import('./partition.js'),
  xz: () => import('./xz.js'),
  gzip: () => import('./gzip.js'),
  tar: () => import('./tar.js'),
  delay: () => import('./delay.js'),
  error: () => import('./error.js'),
  stats: () => import('./stats.js'),
  ip: () => import('./ip.js'),
  'tls-fallback': () => import('./tls-fallback.js'),
};
