import { spawnSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

const cleanUps = [];

/** Runs `action` when the test file (or the benchmark) ends, last registered first. */
export function onCleanUp(action) {
  cleanUps.push(action);
}

export async function cleanUp() {
  while (cleanUps.length > 0) await cleanUps.pop()();
}

export function scratchFolder(parent = tmpdir()) {
  const folder = mkdtempSync(join(parent, 'tsh-'));
  onCleanUp(() => {
    try {
      rmSync(folder, { recursive: true, force: true });
    } catch {
      spawnSync('sh', ['-c', 'chmod -R u+rwx "$0"; rm -rf "$0"', folder]);
    }
  });
  return folder;
}

/** Gives this process and its children an empty home, and no agent, display, proxy or authority of the user's. */
export function isolateEnvironment() {
  for (const name of Object.keys(process.env)) {
    if (
      /^(SSH_|XDG_|SSL_CERT_|NODE_EXTRA_CA_CERTS$|TMUX|DISPLAY$|WAYLAND_DISPLAY$|NO_COLOR$|FORCE_COLOR$)|_proxy$/i.test(
        name,
      )
    )
      delete process.env[name];
  }
  process.env.HOME = scratchFolder();
  process.env.LANG = 'C.UTF-8';
}

/** Writes `{ 'a/b.txt': 'text', 'big': 4096 }` under `folder`. A number is that many random bytes. */
export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), typeof content === 'number' ? randomBytes(content) : content);
  }
  return folder;
}

export function sha256(path) {
  return createHash('sha256').update(readFileSync(path)).digest('hex');
}
