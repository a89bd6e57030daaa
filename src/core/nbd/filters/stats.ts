import { param } from '../params.js';
import { defineFilter } from '../plugin.js';
import { openReport } from './support/files.js';
import { intercept } from './support/requests.js';
import { Statistics } from './support/statistics.js';

export default defineFilter({
  name: 'stats',
  summary: 'Count requests, and write a report when the server stops',
  params: {
    statsfile: param.file('Where the report goes'),
    statsappend: param.boolean('Add to the file instead of replacing it').default(false),
    statsthreshold: param.integer('The percentage of requests whose sizes are listed; 0 for none', 0, 100).default(95),
  },
  configure: ({ statsfile, statsappend, statsthreshold }, server) => ({
    file: openReport(statsfile, statsappend, server),
    statistics: new Statistics(statsthreshold),
  }),
  open: (next, { statistics }) =>
    intercept(next, async (request) => {
      const started = performance.now();
      const outcome = await request.send(next);
      statistics.record(request, performance.now() - started);
      return outcome;
    }),
  stop({ file, statistics }) {
    file.write(statistics.report());
    file.close();
  },
});
