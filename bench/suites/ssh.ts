import { TSH } from '../../test/support/process.js';
import { measure, medians, report, startLink } from '../harness.js';

const PROGRAMS = { tsh: [TSH, 'ssh'], ssh: ['ssh'] };

/** Each program's median time in seconds for a shell line in which "$@" is the program and its destination. */
function race(runs, { client, sshd }, line, programs = PROGRAMS) {
  const contender = (words) => async () =>
    (await measure([...client, 'sh', '-c', line, 'sh', ...words, '-F', sshd.config, 'near'])).seconds;
  return medians(runs, Object.fromEntries(Object.entries(programs).map(([name, words]) => [name, contender(words)])));
}

async function login(runs, rttMs, atMost) {
  const programs = { ...PROGRAMS, 'ssh with curve25519': ['ssh', '-oKexAlgorithms=curve25519-sha256'] };
  const seconds = await race(runs * 3, await startLink({ rttMs }), 'exec "$@" true', programs);
  const result = seconds.tsh / seconds.ssh;
  report(`\`tsh ssh HOST true\`, ${rttMs} ms`, seconds, 's', { result, as: "× ssh's time", atMost });
}

async function stream(runs, rttMs, mebibytes) {
  const link = await startLink({ rttMs });
  const zeros = `dd if=/dev/zero bs=1M count=${mebibytes} status=none`;
  const counted = (line) => `test "$(${line})" = ${mebibytes * 2 ** 20}`;
  const lines = { down: counted(`"$@" ${zeros} | wc -c`), up: counted(`${zeros} | "$@" wc -c`) };
  const programs = { ...PROGRAMS, 'ssh with AES-GCM': ['ssh', '-caes128-gcm@openssh.com'] };
  for (const [direction, line] of Object.entries(lines)) {
    const seconds = await race(runs, link, line, programs);
    const result = seconds.ssh / seconds.tsh;
    report(`${mebibytes} MiB ${direction} a pipe, ${rttMs} ms`, seconds, 's', { result, as: "× ssh's speed" });
  }
}

export default {
  'login-50ms': ({ runs }) => login(runs, 50, 1.2),
  'login-loopback': ({ runs }) => login(runs, 0),
  'pipe-50ms': ({ runs }) => stream(runs, 50, 96),
  'pipe-loopback': ({ runs }) => stream(runs, 0, 512),
};
