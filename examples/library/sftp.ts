// Writes, patches, lists and reads files in a new remote folder: sftp.js HOST FOLDER
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { connect, SftpError } from 'tsh';

const [host, folder] = process.argv.slice(2);
const connection = await connect(host);
try {
  const sftp = await connection.sftp();
  const path = `${folder}/notes.txt`;
  await sftp.mkdir(folder);
  await pipeline(Readable.from(['one\n', 'two\n']), sftp.createWriteStream(path));
  await sftp.withFile(path, (file) => file.write(4, 'TWO'), { flags: 'r+' });

  for await (const { kind, name, size } of sftp.list(folder)) console.log(kind, name, size);
  for await (const piece of sftp.createReadStream(path)) process.stdout.write(piece);

  await sftp.readFile(`${folder}/missing`).catch((error) => {
    if (!(error instanceof SftpError)) throw error;
    console.log(error.code, error.status);
  });
} finally {
  connection.close();
}
