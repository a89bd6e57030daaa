// Installs what a checkout lacks: npm packages always, what the tests need with --system, the peers with --bench.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

// The tests start private servers. These keep systemd and System V init from starting the packages' own.
const NO_DAEMONS = 'SYSTEMD_OFFLINE=1 RUNLEVEL=1';

const ADD_ONS = {
  pkcs11js: 'build/Release/pkcs11.node',
  ssh2: 'lib/protocol/crypto/build/Release/sshcrypto.node',
};

function run(command, args, env = {}) {
  return spawnSync(command, args, { stdio: ['ignore', 2, 2], env: { ...process.env, ...env } }).status === 0;
}

/** `npm install -g` of a git URL runs this script with its own settings in the environment. */
function npm(args, env) {
  const here = ['--global=false', '--location=project', '--no-dry-run', `--prefix=${process.cwd()}`];
  if (!run('npm', [...args, ...here], env)) process.exit(1);
}

function readJson(file) {
  return existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : undefined;
}

function installNpmPackages(withOptional) {
  const { packages } = readJson('package-lock.json');
  const { dependencies, devDependencies, optionalDependencies } = packages[''];
  const folders = Object.keys({ ...dependencies, ...devDependencies, ...(withOptional && optionalDependencies) }).map(
    (name) => `node_modules/${name}`,
  );
  if (folders.every((folder) => readJson(`${folder}/package.json`)?.version === packages[folder].version)) return;
  // Install scripts only compile optional add-ons, which takes long and needs a compiler.
  npm(['ci', '--include=dev', '--include=optional', '--ignore-scripts']);
}

function compileAddOns() {
  const missing = Object.keys(ADD_ONS).filter((name) => !existsSync(join('node_modules', name, ADD_ONS[name])));
  if (missing.length === 0) return;
  // node-gyp would download the headers that most installations of Node already have.
  const prefix = dirname(dirname(process.execPath));
  const headers = existsSync(join(prefix, 'include/node/node_api.h')) ? { npm_config_nodedir: prefix } : {};
  npm(['rebuild', ...missing], headers);
}

function listed(file) {
  return readFileSync(file, 'utf8').replace(/#.*/g, '').split(/\s+/).filter(Boolean);
}

function installDebianPackages(wanted) {
  const query = spawnSync('dpkg-query', ['-W', '-f', `\${Package} \${db:Status-Status}\n`], { encoding: 'utf8' });
  if (query.error) {
    console.error(`No dpkg here. The tests need what Debian calls: ${wanted.join(' ')}`);
    return;
  }
  const present = new Set(query.stdout.split('\n'));
  const missing = wanted.filter((name) => !present.has(`${name} installed`));
  if (missing.length === 0) return;
  const command = `apt-get update -qq && ${NO_DAEMONS} apt-get install -y -qq --no-install-recommends ${missing.join(' ')}`;
  if (process.getuid() === 0 && run('sh', ['-c', command], { DEBIAN_FRONTEND: 'noninteractive' })) return;
  console.error(`The tests need system packages that are missing. Install them with:\n\n  sudo sh -c '${command}'\n`);
  process.exit(1);
}

const forTests = process.argv.includes('--system');
if (forTests) {
  const peers = process.argv.includes('--bench') ? listed('bench/debian-packages.txt') : [];
  installDebianPackages([...listed('test/debian-packages.txt'), ...peers]);
}
installNpmPackages(forTests);
if (forTests) compileAddOns();
