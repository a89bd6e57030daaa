import { userInfo } from 'node:os';
import { formatConfig } from '../../../../src/core/ssh/config/format.js';
import { loadConfig } from '../../../../src/core/ssh/config/load.js';
import { parseDestination } from '../../../../src/core/ssh/destination.js';
import { run } from '../../../support/process.js';

/** The keywords whose defaults are tsh's own, or differ between builds of ssh. They are compared only when set. */
const OWN_DEFAULTS = /^(ciphers|macs|\w*algorithms|forwardx11trusted|updatehostkeys|serveraliveinterval) /;

// ssh takes the home from the account and not from HOME. Only its name is printed: with -F, nothing in it is read.
// With no ssh to consult, tsh has to judge each line by itself.
const env = { ...process.env, HOME: userInfo().homedir, PATH: '/no/ssh' };

/** `-G`'s lines from tsh and from ssh, or "refused". */
export async function bothReadings(configFile, destination, sshOptions = []) {
  const options = sshOptions.flatMap((option) => ['-o', option]);
  const [theirs, ours] = await Promise.all([
    run('ssh', ['-G', '-F', configFile, ...options, destination]),
    loadConfig(parseDestination(destination), { configFile, sshOptions, env }).catch((error) => {
      if (error.name !== 'LoginError') throw error;
    }),
  ]);
  const given = [...(ours?.given ?? [])].map((name) => `${name.toLowerCase()} `);
  const comparable = (output) =>
    output.split('\n').filter((line) => !OWN_DEFAULTS.test(line) || given.some((name) => line.startsWith(name)));
  return {
    ours: ours ? comparable(formatConfig(ours)) : 'refused',
    theirs: theirs.status === 0 ? comparable(theirs.stdout) : 'refused',
  };
}
