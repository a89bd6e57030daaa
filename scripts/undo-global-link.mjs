// To install from a git URL, npm first runs `npm install` in a temporary clone. With -g that inner npm inherits the
// flag: it sets aside the folder that the outer one is filling, and leaves a link to the clone, which is soon deleted.
// This runs as the inner npm's prepare script, and puts the folder back.
import { cpSync, existsSync, mkdirSync, readdirSync, realpathSync, renameSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';

const { _PACOTE_NO_PREPARE_: preparingClone, npm_config_global_prefix: prefix, npm_package_name: name } = process.env;

if (preparingClone && prefix) {
  const modules = join(prefix, 'lib/node_modules');
  const installed = join(modules, name);
  if (existsSync(installed) && realpathSync(installed) === realpathSync('.')) {
    const setAside = readdirSync(modules).find((entry) => new RegExp(`^\\.${name}-\\w{8}$`).test(entry));
    unlinkSync(installed);
    if (setAside) renameSync(join(modules, setAside), installed);
    else mkdirSync(installed);
    // What the outer npm unpacked meanwhile went through the link.
    if (existsSync('node_modules')) cpSync('node_modules', join(installed, 'node_modules'), { recursive: true });
  }
}
