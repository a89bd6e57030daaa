import { connect } from '../../src/index.js';
import { onCleanUp } from '../support/scratch.js';

export async function logIn(sshd, host = 'near', options = {}) {
  const connection = await connect(host, { configFile: sshd.config, ...options });
  onCleanUp(() => connection.close());
  return connection;
}

/** What `promise` rejects with. */
export const failure = (promise) =>
  promise.then(
    () => Promise.reject(new Error('it did not fail')),
    (error) => error,
  );
