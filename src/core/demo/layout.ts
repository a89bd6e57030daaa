import { join } from 'node:path';
import type { LinkShape } from './long-link.js';

/** Roughly, a fast line from Europe to the west coast of America. */
export const DEMO_LINK: LinkShape = { rttMs: 150, bitsPerSecond: 1e9 };

/** Where in the demo's folder its server puts what it is sent. */
export function receivedFolder(folder: string): string {
  return join(folder, 'received');
}
