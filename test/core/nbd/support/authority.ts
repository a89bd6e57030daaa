import { join } from 'node:path';
import { must } from '../../../support/process.js';
import { scratchFolder } from '../../../support/scratch.js';

/** A folder as nbdkit and libnbd want it: a new authority, with a server's and a client's certificate and key. */
export async function makeAuthority(serverNames = 'DNS:localhost,DNS:disks.test,IP:127.0.0.1') {
  const folder = scratchFolder();
  const issue = (name, ...words) =>
    must('openssl', [
      ...'req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'.split(' '),
      ...['-subj', `/CN=${name}`, '-keyout', join(folder, `${name}-key.pem`), '-out', join(folder, `${name}-cert.pem`)],
      ...words,
    ]);
  await issue('ca', '-addext', 'basicConstraints=critical,CA:TRUE');
  const signed = ['-CA', join(folder, 'ca-cert.pem'), '-CAkey', join(folder, 'ca-key.pem')];
  await issue('server', ...signed, '-addext', `subjectAltName=${serverNames}`);
  await issue('client', ...signed, '-addext', 'extendedKeyUsage=clientAuth');
  return folder;
}
