import type { Layer } from '../device.js';
import { param } from '../params.js';
import { type ClientContext, defineFilter } from '../plugin.js';
import { openReport } from './support/files.js';
import { type Fields, quote, RequestLog } from './support/request-log.js';
import { intercept, type Outcome, type Request } from './support/requests.js';

const PARALLEL_THREAD_MODEL = 3;
const NATIVE = 2;

export default defineFilter({
  name: 'log',
  summary: 'Log every request, to a file or through a script',
  params: {
    logfile: param.file('Where the lines go').optional(),
    logappend: param.boolean('Add to the file instead of replacing it').default(false),
    logscript: param.string('A shell command to run for each line', 'SCRIPT').optional(),
  },
  async configure({ logfile, logappend, logscript }, server) {
    const file = logfile === undefined ? undefined : openReport(logfile, logappend, server);
    const requestLog = new RequestLog(server, file, logscript);
    await requestLog.print({ act: 'Ready', fields: { thread_model: PARALLEL_THREAD_MODEL } });
    await requestLog.print({ act: 'Fork' });
    return { requestLog, counts: { preconnects: 0, lists: 0, connections: 0 } };
  },
  preconnect: ({ requestLog, counts }, { readonly }, askBelow) =>
    requestLog.around({ act: 'Preconnect', id: ++counts.preconnects, fields: { readonly } }, async () => askBelow?.()),
  listExports: (below, { requestLog, counts }, { readonly, tls }) =>
    requestLog.around(
      { act: 'ListExports', id: ++counts.lists, fields: { readonly, tls } },
      below.listExports,
      (list) => ({
        exports: list.map(({ name }) => quote(name)),
      }),
    ),
  async open(next, { requestLog, counts }, client) {
    const connection = ++counts.connections;
    let transactions = 0;
    await requestLog.print({ act: 'Connect', connection, fields: diskFields(next, client) });
    const device = intercept(next, (request) => {
      const act = request.kind.replace(/^./, (first) => first.toUpperCase());
      return requestLog.around(
        { act, connection, id: ++transactions, fields: requestFields(request) },
        () => request.send(next),
        (outcome) => extentFields(request.offset, outcome),
      );
    });
    return { ...device, close: () => requestLog.print({ act: 'Disconnect', connection, fields: { transactions } }) };
  },
  stop: ({ requestLog }) => requestLog.file?.close(),
});

const hex = (value = 0): string => `0x${value.toString(16)}`;

function diskFields(disk: Layer, { exportName, tls }: ClientContext): Fields {
  return {
    export: exportName,
    tls,
    size: hex(disk.size),
    minsize: hex(disk.blockSize?.minimum),
    prefsize: hex(disk.blockSize?.preferred),
    maxsize: hex(disk.blockSize?.maximum),
    write: Boolean(disk.write),
    flush: Boolean(disk.flush),
    rotational: Boolean(disk.rotational),
    trim: Boolean(disk.trim),
    zero: disk.zero ? NATIVE : 0,
    fua: disk.fua ? NATIVE : 0,
    extents: true,
    cache: disk.cache ? NATIVE : 0,
    fast_zero: Boolean(disk.fastZero),
  };
}

function requestFields({ kind, offset, length, flags }: Request): Fields {
  const { fua = false, mayTrim = false, fast = false, one = false } = flags;
  const range = { offset: hex(offset), count: hex(length) };
  return {
    read: range,
    cache: range,
    write: { ...range, fua },
    trim: { ...range, fua },
    zero: { ...range, trim: mayTrim, fua, fast },
    extents: { ...range, req_one: one },
    flush: {},
  }[kind];
}

function extentFields(offset: number, extents: Outcome): Fields {
  let end = offset;
  return {
    extents: extents?.flatMap(({ length, hole, zero }) => {
      end += length;
      return [hex(end - length), hex(length), `"${[hole && 'hole', zero && 'zero'].filter(Boolean)}"`];
    }),
  };
}
