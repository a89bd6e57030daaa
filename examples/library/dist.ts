// Shares function calls among machines: dist.js HOST,HOST...
import { distMap, JobError, makeNodes, withSsh } from 'tsh';

const nodes = makeNodes(process.argv[2], { slots: 1 });
console.log(await distMap(nodes, (x) => x * x, [1n, 2n, 3n]));

await withSsh(nodes[0], (text) => JSON.parse(text), ['{']).catch((error) => {
  if (!(error instanceof JobError)) throw error;
  console.log(`the job failed on ${error.node}`);
});
