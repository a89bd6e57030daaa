import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeMessage, Message } from '../../../../src/core/ssh/channels/messages.js';
import { MuxSession } from '../../../../src/core/ssh/channels/session.js';
import { seeded } from '../../../support/property.js';
import { scriptedServer } from './scripted-server.js';

test('whatever is written arrives in order, within the credit and the packet size', async () => {
  const writes = fc.array(fc.uint8Array({ maxLength: 300 }), { maxLength: 12 });
  const size = fc.integer({ min: 20, max: 400 });
  await fc.assert(
    fc.asyncProperty(writes, size, size, async (pieces, step, packetSize) => {
      const server = scriptedServer();
      const { id, channel } = await server.open({ window: 0, packetSize });
      for (const piece of pieces) channel.write(piece);
      const expected = Buffer.concat(pieces);
      let received = Buffer.alloc(0);
      for (let credit = 0; received.length < expected.length; credit += step) {
        const packets = (await server.take(Message.data)).map((fields) => fields.uint32() && fields.bytes());
        received = Buffer.concat([received, ...packets]);
        expect(packets.filter(({ length }) => length > packetSize)).toEqual([]);
        expect(received.length).toBe(Math.min(credit, expected.length));
        server.say(Message.windowAdjust, id, step);
      }
      expect(received).toEqual(expected);
    }),
    seeded(40),
  );
});

test('no message from a server throws, and every waiter is settled when the connection ends', async () => {
  const field = fc.oneof(fc.nat(3), fc.boolean(), fc.constantFrom('exit-status', 'exit-signal', 'x11'), fc.string());
  const message = fc.tuple(fc.integer({ min: 80, max: 101 }), fc.boolean(), fc.array(field, { maxLength: 5 }));
  await fc.assert(
    fc.asyncProperty(fc.array(message, { maxLength: 8 }), async (messages) => {
      const server = scriptedServer();
      const { id, channel } = await server.open({ Kind: MuxSession });
      const waiters = Promise.allSettled([
        channel.ask('shell'),
        channel.exited,
        server.mux.request('ping', [], () => {}),
        server.mux.open(MuxSession, 'open', 'session'),
      ]);
      for (const [type, ours, fields] of messages) server.deliver(encodeMessage(type, ours ? [id, ...fields] : fields));
      server.mux.close();
      for (const { reason } of await waiters) {
        expect([undefined, 'ConnectionLostError', 'RequestRefusedError']).toContain(reason?.name);
      }
    }),
    seeded(),
  );
});
