// Installs what a checkout lacks: npm packages always, Debian's for tests with --system, the peers with --bench.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

function run(command, ...args) {
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
  return spawnSync(command, args, { stdio: ['ignore', 2, 2], env }).status === 0;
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
  const install = ['install', '-y', '-qq', '--no-install-recommends', ...missing];
  if (process.getuid() === 0 && run('apt-get', 'update', '-qq') && run('apt-get', ...install)) return;
  console.error(`Some system packages are missing. Install them with:\n\n  sudo apt-get ${install.join(' ')}\n`);
  process.exit(1);
}

const { dependencies, devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
const complete = Object.keys({ ...dependencies, ...devDependencies }).every((name) =>
  existsSync(`node_modules/${name}`),
);
if (!complete && !run('npm', 'ci', '--include=dev')) process.exit(1);

if (process.argv.includes('--system')) {
  const peers = process.argv.includes('--bench') ? listed('bench/debian-packages.txt') : [];
  installDebianPackages([...listed('test/debian-packages.txt'), ...peers]);
}
