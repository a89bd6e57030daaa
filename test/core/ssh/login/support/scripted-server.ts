import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import ssh2 from 'ssh2';
import { onCleanUp } from '../../../../support/scratch.js';
import { makeKey, publicLine } from './login.js';

/**
 * A server that plays a dialogue: `script` gets each request, as ssh2's context, and the client. Every command
 * prints "in". The result can stand for one of startSshd.
 */
export async function startScripted(script, options = {}) {
  const hostKey = await makeKey();
  const clients = [];
  const requests = [];
  const server = new ssh2.Server({ hostKeys: [readFileSync(hostKey)], ...options }, (client) => {
    clients.push(client);
    client.on('error', () => {});
    client.on('authentication', (context) => {
      requests.push(context.method);
      script(context, client);
    });
    client.on('session', (accept) =>
      accept().on('exec', (start) => {
        const stream = start();
        stream.exit(0);
        stream.end('in\n');
      }),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanUp(() => {
    server.close();
    for (const client of clients) client.end();
  });
  const { port } = server.address();
  const knownHosts = `${hostKey}.known`;
  writeFileSync(knownHosts, `[127.0.0.1]:${port} ${publicLine(hostKey)}\n`);
  return { port, knownHosts, hostKey, clients, requests };
}

/** A script that takes only keyboard-interactive, in these rounds, and records the answers in `heard`. */
export function rounds(list, heard = []) {
  return async (context) => {
    if (context.method !== 'keyboard-interactive') return context.reject(['keyboard-interactive']);
    for (const { name = '', instruction = '', prompts } of list) {
      heard.push(await new Promise((answered) => context.prompt(prompts, name, instruction, answered)));
    }
    context.accept();
  };
}

export function password(right) {
  return (context) =>
    context.method === 'password' && context.password === right() ? context.accept() : context.reject(['password']);
}
