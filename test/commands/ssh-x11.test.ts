import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { must, start, tsh, until } from '../support/process.js';
import { onCleanUp, scratchFolder } from '../support/scratch.js';
import { startSshd } from '../support/sshd.js';

const cookie = randomBytes(16).toString('hex');
let env;

beforeAll(async () => {
  const XAUTHORITY = join(scratchFolder(), 'authority');
  // The server takes every cookie in its file, whichever display the line names.
  await must('xauth', ['-f', XAUTHORITY, 'add', ':0', '.', cookie]);
  const xvfb = start('Xvfb', ['-displayfd', '1', '-auth', XAUTHORITY, '-noreset', '-screen', '0', '320x200x8']);
  onCleanUp(() => xvfb.child.kill() && xvfb.done);
  const [number] = await until(() => /\d+(?=\n)/.exec(xvfb.stdout()), xvfb.stderr);
  env = { XAUTHORITY, DISPLAY: `:${number}` };
  await must('xauth', ['add', env.DISPLAY, '.', cookie], { env });
});

/** Each run has a server, and so an authority file, of its own. sshd picks a free display. */
async function onServer(flags, command, { settings = ['X11Forwarding yes'], display = {} } = {}) {
  const sshd = await startSshd({ settings: [...settings, 'X11DisplayOffset 700'] });
  return tsh(['ssh', '-F', sshd.config, ...flags, 'near', command], { env: { ...env, ...display } });
}

describe.concurrent('X11 forwarding', () => {
  test('-Y reaches the whole display, and the server never holds the real cookie', async () => {
    const { stdout, status } = await onServer(['-Y'], 'xauth list; xdpyinfo');
    expect(status).toBe(0);
    expect(stdout).toMatch(/MIT-MAGIC-COOKIE-1 +[\da-f]{32}.* XTEST.*320x200 pixels/s);
    expect(stdout).not.toContain(cookie);
  });

  test('-X makes an untrusted client, which cannot send keys to others', async () => {
    const { stdout } = await onServer(['-X', '-oForwardX11Trusted=no'], 'xdpyinfo');
    expect(stdout).toContain('320x200 pixels');
    expect(stdout).not.toContain('XTEST');
  });

  test('a connection with any other cookie is rejected, even the real one', async () => {
    const { status, stderr } = await onServer(['-Y'], `xauth add unix:\${DISPLAY#*:} . ${cookie}; xdpyinfo`);
    expect([status, stderr]).toEqual([1, expect.stringContaining('X11 connection rejected: wrong cookie')]);
  });

  test('an untrusted connection after ForwardX11Timeout is rejected', async () => {
    const flags = ['-X', '-oForwardX11Trusted=no', '-oForwardX11Timeout=1'];
    const { stderr } = await onServer(flags, 'while xdpyinfo >/dev/null; do sleep 0.3; done');
    expect(stderr).toContain('X11 connection rejected: ForwardX11Timeout has passed');
  });

  test.for([
    ['the server refused X11 forwarding', { settings: [] }],
    ['is not the name of a display', { display: { DISPLAY: '-f $(x):0' } }],
  ])('the command still runs after the warning that %s', async ([warning, options]) => {
    const { stdout, stderr } = await onServer(['-Y'], 'echo "[$DISPLAY]"', options);
    expect([stdout, stderr]).toEqual(['[]\n', expect.stringContaining(warning)]);
  });
});
