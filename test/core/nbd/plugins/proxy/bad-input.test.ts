import { describe, expect, test } from 'vitest';
import { Chunk, field, Magic, OptionReply } from '../../../../../src/core/nbd/protocol.js';
import { readExactly } from '../../../../../src/core/nbd/reader.js';
import { optionReply } from '../../../../../src/core/nbd/server/option-data.js';
import { until } from '../../../../support/process.js';
import { openDisk, readDisk, startStack } from '../../support/stack.js';
import { chunk, GREETING, playServer, simpleReply, startScripted } from '../../support/upstream.js';

const connect = async (serve, ...words) => openDisk(['nbd', `socket=${await startScripted(serve)}`, ...words]);
const data = (cookie, offset, text, done = true) =>
  chunk(cookie, Chunk.OFFSET_DATA, [field(8, offset), Buffer.from(text)], done);
const hole = (cookie, offset, length, done = true) =>
  chunk(cookie, Chunk.OFFSET_HOLE, [field(8, offset), field(4, length)], done);
const error = (cookie, errno, text, type = Chunk.ERROR) =>
  chunk(cookie, type, [field(4, errno), field(2, text.length), Buffer.from(text)]);
const status = (cookie, ...words) =>
  chunk(
    cookie,
    Chunk.BLOCK_STATUS,
    words.map((word) => field(4, word)),
  );

describe.concurrent('a read of 4 bytes at 100', () => {
  test('may come as holes and data in any order', async () => {
    const answer = ({ cookie }) => [
      data(cookie, 103, 'd', false),
      hole(cookie, 101, 2, false),
      data(cookie, 100, 'a', false),
      chunk(cookie, Chunk.NONE),
    ];
    expect(`${await readDisk(await connect(playServer(answer)), 100, 4)}`).toBe('a\0\0d');
  });

  test.for([
    [
      'with its message made printable',
      (cookie) => [data(cookie, 100, 'ab', false), error(cookie, 1, 'no\x1b[2J')],
      'EPERM',
      'EPERM: no\\033[2J',
    ],
    ['of an unknown type', (cookie) => [error(cookie, 28, '', 0x8123)], 'ENOSPC', 'answered ENOSPC'],
    ['that is no known errno', (cookie) => [simpleReply(cookie, 9999)], 'EINVAL', 'answered EINVAL'],
    ["about the server's own shutdown", (cookie) => [simpleReply(cookie, 108)], 'EIO', 'answered ESHUTDOWN'],
  ])('passes on an error %s, and the connection goes on', async ([, failure, code, cause]) => {
    const disk = await connect(
      playServer(({ cookie, length }) => (length === 4 ? failure(cookie) : [data(cookie, 0, 'a')])),
    );
    await expect(readDisk(disk, 100, 4)).rejects.toMatchObject({ code, message: expect.stringContaining(cause) });
    expect(`${await readDisk(disk, 0, 1)}`).toBe('a');
  });

  test.for([
    ['leave a gap', (cookie) => [data(cookie, 100, 'abc')]],
    ['leave a gap', (cookie) => [chunk(cookie, Chunk.NONE)]],
    ['overlap', (cookie) => [data(cookie, 100, 'ab', false), data(cookie, 100, 'ab')]],
    ['outside its read', (cookie) => [data(cookie, 101, 'abcd')]],
    ['outside its read', (cookie) => [hole(cookie, 0, 4)]],
    [
      'outside its read',
      (cookie) => [Buffer.concat([data(cookie, 100, 'a').subarray(0, 16), field(4, 2 ** 32 - 1), field(8, 100)])],
    ],
    ['is not valid', (cookie) => [Buffer.concat([error(cookie, 5, '').subarray(0, 16), field(4, 2 ** 32 - 1)])]],
    ['is not valid', (cookie) => [chunk(cookie, 77, [field(4, 0)])]],
    ['is not valid', (cookie) => [error(cookie, 0, '')]],
    ['a simple reply', (cookie) => [simpleReply(cookie), Buffer.from('abcd')]],
    ['not asked for', (cookie) => [status(cookie, 7, 4, 0)]],
    ['answers no request', (cookie) => [data(cookie + 9n, 100, 'abcd')]],
    ['wrong magic number', () => [Buffer.alloc(40, 'x')]],
    ['closed the connection', (cookie, socket) => [socket.end(data(cookie, 100, 'abcd').subarray(0, -1))].slice(1)],
    ['nothing came for 1 s', () => [], 'timeout=1'],
  ])(
    'is an I/O error, and so is all after it, when the reply is broken: %s (%#)',
    async ([cause, broken, ...words]) => {
      const serve = playServer(({ cookie }, socket) => broken(cookie, socket));
      const disk = await until(() => connect(serve, ...words).catch(() => undefined));
      const failure = { code: 'EIO', message: expect.stringContaining(cause) };
      await expect(readDisk(disk, 100, 4)).rejects.toMatchObject(failure);
      await expect(readDisk(disk, 100, 4)).rejects.toMatchObject(failure);
    },
  );
});

test.concurrent.for([
  ['not asked for', (cookie) => [status(cookie, 8, 4096, 3)]],
  ['an extent is empty', (cookie) => [status(cookie, 7, 0, 3)]],
  ['is not valid', (cookie) => [status(cookie, 7)]],
  ['block status is missing', (cookie) => [simpleReply(cookie)]],
  ['no read', (cookie) => [data(cookie, 0, 'a')]],
])('broken extents are an I/O error: %s', async ([cause, broken]) => {
  const disk = await connect(playServer(({ cookie }) => broken(cookie)));
  await expect(disk.extents(0, 4096)).rejects.toMatchObject({ code: 'EIO', message: expect.stringContaining(cause) });
});

describe.concurrent('the handshake', () => {
  const replying = (option, ...bytes) => playServer(() => [], { [option]: Buffer.concat(bytes) });
  const exportOf = (size) => optionReply(7, OptionReply.INFO, field(2, 0), field(8, size), field(2, 1));

  test('falls back to EXPORT_NAME for a server without GO', async () => {
    const disk = await connect(async (socket) => {
      socket.write(GREETING);
      await readExactly(socket, 4 + 16);
      socket.write(optionReply(8, OptionReply.ERR_UNSUP));
      await readExactly(socket, (await readExactly(socket, 16)).readUInt32BE(12));
      socket.write(optionReply(7, OptionReply.ERR_UNSUP));
      expect((await readExactly(socket, 16)).readUInt32BE(8)).toBe(1);
      socket.write(Buffer.concat([field(8, 12_345), field(2, 3)]));
      socket.resume();
    });
    expect([disk.size, disk.write]).toEqual([12_345, undefined]);
  });

  test.for([
    ['it is not an NBD server', (socket) => socket.write('SSH-2.0-something\r\n')],
    ['closed the connection', (socket) => socket.end(GREETING.subarray(0, 10))],
    ['no answer within 1 s', () => {}, 'timeout=1'],
    ['the reply to option 8 is not valid', replying(8, optionReply(9, 1))],
    [
      'has 4294967295 bytes',
      replying(8, field(8, Magic.OPTION_REPLY), field(4, 8), field(4, 1), field(4, 2 ** 32 - 1)),
    ],
    ['more than 10000 replies', replying(10, ...Array(10_001).fill(optionReply(10, 4)))],
    ["the export's size is missing", replying(7, optionReply(7, 1))],
    ['below 8 PiB', replying(7, exportOf(2n ** 63n), optionReply(7, 1))],
    ['block sizes', replying(7, exportOf(512), optionReply(7, 3, field(2, 3), Buffer.alloc(12)), optionReply(7, 1))],
    [
      'its policy forbids that (go\\033away)',
      replying(7, optionReply(7, OptionReply.ERR_POLICY, Buffer.from('go\x1baway'))),
    ],
    ['plain text follows STARTTLS', replying(5, optionReply(5, 1), optionReply(8, 1)), 'tls-verify=false'],
  ])('refuses the client, and says: %s', async ([cause, serve, ...words]) => {
    await expect(connect(serve, ...words)).rejects.toThrow(cause);
  });
});

// Nothing connects before a client comes, so these name no server.
test.for([
  [[], 'nbd needs one of uri=, socket=, hostname=, command=, socket-fd='],
  [['socket=s', 'hostname=host.test'], 'socket= and hostname= cannot be used together'],
  [['socket='], 'socket= is empty'],
  [[`socket=${'s'.repeat(108)}`], 'at most 107 bytes'],
  [['socket=s', 'port=5'], 'port= needs hostname='],
  [['hostname=host.test', 'port=no-such-service'], 'port= takes a port from 1 to 65535, or the name of a service'],
  [['socket=s', 'arg=x'], 'arg= needs command='],
  [['socket=s', 'identity=key'], 'identity= needs via='],
  [['command=true', 'via=host.test'], 'via= and command= cannot be used together'],
  [['command=true', 'shared=false'], 'shared= cannot be false'],
  [['socket=s', 'shared=true', 'dynamic-export=true'], 'dynamic-export=true needs a connection for each client'],
  [['socket=s', 'export=a', 'dynamic-export=true'], 'export= and dynamic-export=true'],
  [['nbd://host.test/a', 'export=b'], 'name different exports'],
  [['socket=s', `export=${'e'.repeat(4097)}`], 'at most 4096 bytes'],
  [['socket-fd=999'], 'not an open socket'],
  [['vsock=2'], 'vsock= is not supported'],
  [['nbd+vsock://2/'], 'vsock is not supported'],
  [['nbd+unix:///disk'], '?socket=PATH is missing'],
  [['nbd://host.test:70000'], 'the port is not from 1 to 65535'],
  [['nbd://host.test/?tls-prority=x'], 'the parameter "tls-prority" is not supported'],
  [['uri=http://host.test/'], 'not an NBD URI'],
  [['socket=s', 'tls=maybe'], 'tls= takes one of off, on, require'],
  [['socket=s', 'tls-certificates=/no/such'], 'ca-cert.pem: no such file'],
  [['socket=s', 'tls-psk=/no/such'], 'read keys "/no/such"'],
])('wrong parameters are refused at the start (%#)', async ([words, cause]) => {
  await expect(startStack(['nbd', ...words])).rejects.toThrow(cause);
});
