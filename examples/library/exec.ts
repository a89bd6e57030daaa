// Runs a command to its end, streams another, and types into a shell: exec.js HOST
import { text } from 'node:stream/consumers';
import { connect } from 'tsh';

const connection = await connect(process.argv[2]);
try {
  const { code, stdout } = await connection.run('tr a-z A-Z', { input: 'hello', signal: AbortSignal.timeout(60_000) });
  console.log(`${stdout}, status ${code}`);

  const sort = await connection.exec('sort');
  sort.stderr.pipe(process.stderr);
  sort.end('pear\napple\n');
  process.stdout.write(await text(sort));

  const shell = await connection.shell({ pty: { rows: 24, columns: 100 } });
  shell.resume().write('exit 3\n');
  console.log(`the shell ended with ${(await shell.exited).code}`);
} finally {
  connection.close();
}
