import { defineConfig } from 'vitest/config';
import { SlowestFirst } from './test/support/sequencer.js';

export default defineConfig({
  test: {
    include: ['test/**/*.test.{ts,tsx}'],
    globalSetup: 'test/support/global-setup.ts',
    setupFiles: 'test/support/setup.ts',
    // Time limits only catch hangs; speed is the benchmark's business.
    testTimeout: 90_000,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 30_000, interval: 25 } },
    // Tests mostly wait for servers and simulated links, so more workers than cores pays.
    maxWorkers: 4,
    sequence: { sequencer: SlowestFirst },
    // By default glibc gives large blocks back at once, and sshd and Node then pay a page fault for each page again.
    env: { MALLOC_MMAP_THRESHOLD_: `${2 ** 25}`, MALLOC_TRIM_THRESHOLD_: `${2 ** 27}` },
    // Its ES modules import a folder, which only a bundler resolves.
    server: { deps: { inline: ['clipanion'] } },
  },
});
