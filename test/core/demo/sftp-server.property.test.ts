import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { SftpServer } from '../../../src/core/demo/sftp-server.js';
import { FieldWriter, Packet } from '../../../src/core/sftp/protocol.js';
import { seeded } from '../../support/property.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';

const request = fc.record({
  type: fc.constantFrom(...Object.values(Packet).filter((type) => type !== Packet.INIT)),
  path: fc.array(fc.constantFrom('..', '.', '', 'a', 'b\0')).map((parts) => parts.join('/')),
  rest: fc.uint8Array(),
  kept: fc.nat(40),
});

test('every request, however damaged and however split, gets one reply and stays inside the folder', () => {
  const parent = writeFiles(scratchFolder(), { 'root/keep': '' });
  const property = fc.property(fc.array(request), fc.integer({ min: 1, max: 50 }), (requests, pieceSize) => {
    const answered = [];
    const write = (reply, _, next) => {
      answered.push(reply.readUInt32BE(5));
      next();
    };
    const stream = new Duplex({ read() {}, write });
    new SftpServer(stream, join(parent, 'root'));
    const packets = requests.map(({ type, path, rest, kept }, id) => {
      const head = new FieldWriter().byte(type).uint32(id).string(path).bytes();
      return new FieldWriter().string(Buffer.concat([head, rest]).subarray(0, 5 + kept)).bytes();
    });
    const bytes = Buffer.concat(packets);
    for (let at = 0; at < bytes.length; at += pieceSize) stream.emit('data', bytes.subarray(at, at + pieceSize));
    stream.destroy();
    expect(answered).toEqual(requests.map((_, id) => id));
    expect(readdirSync(parent)).toEqual(['root']);
  });
  fc.assert(property, seeded());
});
