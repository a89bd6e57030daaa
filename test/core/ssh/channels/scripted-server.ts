import { Writable } from 'node:stream';
import { FieldReader } from '../../../../src/core/base/field-reader.js';
import { MuxChannel } from '../../../../src/core/ssh/channels/channel.js';
import { encodeMessage, Message } from '../../../../src/core/ssh/channels/messages.js';
import { Multiplexer } from '../../../../src/core/ssh/channels/multiplexer.js';

export const tick = () => new Promise((resolve) => setImmediate(resolve));

/** A multiplexer whose server is the test. A `slow` one takes a message from the socket each tick. */
export function scriptedServer({ slow = false, route = () => undefined } = {}) {
  const sent = [];
  let events;
  const socket = new Writable({
    write(packet, _encoding, done) {
      sent.push(Buffer.from(packet));
      if (slow) setImmediate(done);
      else done();
    },
  });
  const packets = {
    socket,
    paused: false,
    payloadStart: 0,
    start(given) {
      events = given;
    },
    allocate: (size) => Buffer.alloc(size),
    send: (packet) => socket.write(packet),
    end() {},
  };
  const mux = new Multiplexer(packets, 'far', route);
  const say = (type, ...fields) => events.message(encodeMessage(type, fields));
  /** The fields of the messages of one type that were sent since the last call. */
  const take = async (type) => {
    await tick();
    return sent.splice(0).flatMap((message) => (message[0] === type ? [new FieldReader(message, 1)] : []));
  };
  async function open({ window = 2 ** 30, packetSize = 32_768, Kind = MuxChannel } = {}) {
    const opening = mux.open(Kind, 'open', 'session');
    const [request] = await take(Message.channelOpen);
    request.string();
    const id = request.uint32();
    say(Message.openConfirmation, id, id, window, packetSize);
    return { id, channel: await opening };
  }
  return { mux, socket, say, take, open, sent, deliver: (payload) => events.message(payload) };
}
