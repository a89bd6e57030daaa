import { join } from 'node:path';
import { must } from './process.js';
import { scratchFolder, writeFiles } from './scratch.js';
import { startSshd } from './sshd.js';

/** That of RFC 4226, appendix D, which lists the codes. */
const HOTP_SECRET = Buffer.from('12345678901234567890').toString('hex');

/** An sshd whose PAM reads its rules from a scratch folder, through pam_wrapper. The password is "open-sesame". */
export async function startPamSshd(settings, { oneTimeCodes = false } = {}) {
  const libraries = (await must('dpkg', ['-L', 'libpam-wrapper'])).split('\n');
  const library = (name) => libraries.find((path) => path.endsWith(`/${name}.so`));
  const folder = scratchFolder();
  const rules = ['account', 'session'].map((kind) => `${kind} required pam_permit.so\n`).join('');
  const check = oneTimeCodes
    ? `pam_oath.so usersfile=${folder}/codes`
    : `${library('pam_matrix')} passdb=${folder}/passwords`;
  writeFiles(folder, { 'pam.d/sshd': `auth required ${check}\n${rules}` });
  const wrapper = [
    `LD_PRELOAD=${library('libpam_wrapper')}`,
    'PAM_WRAPPER=1',
    `PAM_WRAPPER_SERVICE_DIR=${join(folder, 'pam.d')}`,
  ];
  const sshd = await startSshd({
    settings: ['UsePAM yes', 'LogLevel VERBOSE', 'PermitRootLogin yes', ...settings],
    prefix: ['env', ...wrapper],
  });
  const setPassword = (password) => writeFiles(folder, { passwords: `${sshd.user}:${password}:sshd\n` });
  setPassword('open-sesame');
  writeFiles(folder, { codes: `HOTP ${sshd.user} - ${HOTP_SECRET}\n` });
  return { ...sshd, setPassword };
}
