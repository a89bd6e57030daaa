// Uploads a file or a tree with progress. Ctrl-C stops it, and the next run carries on: copy.js SOURCE HOST PATH
import { copy } from 'tsh';

const [source, host, path] = process.argv.slice(2);
const interrupt = new AbortController();
process.once('SIGINT', () => interrupt.abort());

const { filesCopied } = await copy(
  source,
  { host, path },
  {
    recursive: true,
    signal: interrupt.signal,
    onEvent(event) {
      if (event.type === 'progress') console.error(`${event.bytesDone} of ${event.bytesTotal} bytes`);
    },
  },
);
console.log(`${filesCopied} files copied`);
