// The entry of the demo's server. It lives as long as its parent's IPC channel, and then removes the demo's folder,
// which therefore goes however the parent ends.
import { rmSync } from 'node:fs';
import { dropDeadTerminal } from '../base/dead-terminal.js';
import { DEMO_LINK, receivedFolder } from './layout.js';
import { startSshServer } from './ssh-server.js';

const folder = process.argv[2];
if (!folder || !process.send) throw new Error('this program is started by tsh demo');

process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
process.on('exit', dropDeadTerminal);
for (const event of ['disconnect', 'SIGINT', 'SIGTERM', 'SIGHUP']) process.on(event, () => process.exit());
const access = await startSshServer(receivedFolder(folder), DEMO_LINK);
process.send(access, undefined, undefined, (error: Error | null) => error && process.exit());
