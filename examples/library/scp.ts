// Pushes a folder into the remote home by the SCP protocol, then pulls only its small files: scp.js HOST
import { text } from 'node:stream/consumers';
import { connect } from 'tsh';

const connection = await connect(process.argv[2]);
try {
  await connection.scpPush('~', (push) =>
    push.folder({ name: 'reports' }, async () => {
      await push.file({ name: 'summary.txt' }, 'all is well');
      await push.file({ name: 'raw.bin', mode: 0o600 }, new Uint8Array(100_000));
    }),
  );

  for await (const entry of connection.scpPull('~/reports', { recursive: true })) {
    if (entry.kind === 'folder') await entry.accept();
    else if (entry.size > 1000) await entry.deny('too large');
    else console.log(`${entry.path}: ${await text(await entry.accept())}`);
  }
} finally {
  connection.close();
}
