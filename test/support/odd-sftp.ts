import { spawn } from 'node:child_process';
import { Duplex, Readable } from 'node:stream';
import { RequestRefusedError } from '../../src/core/base/errors.js';
import { FieldReader, FieldWriter, Packet } from '../../src/core/sftp/protocol.js';
import { onCleanUp } from './scratch.js';
import { SFTP_SERVER } from './sshd.js';

function framer(take) {
  let held = Buffer.alloc(0);
  return (piece) => {
    held = Buffer.concat([held, piece]);
    while (held.length >= 4 && held.length >= 4 + held.readUInt32BE()) {
      const end = 4 + held.readUInt32BE();
      take(held.subarray(4, end));
      held = held.subarray(end);
    }
  };
}

const frame = (packet) => new FieldWriter().string(packet).bytes();

/** A packet without its length: `packet(type, id, (fields) => fields.string('x'))`. */
export const packet = (type, id, fill) => fill(new FieldWriter().byte(type).uint32(id)).bytes();

/**
 * A host whose SFTP server is the real one behind a proxy. `play(request)` sees each request in turn, and returns
 * the reply, or nothing to pass the request on. `request` has `type`, `id`, `fields`, `forward(packet?)`,
 * `refuse(status)` and `cut()`. `flags` are sftp-server's, and `prefix` runs it under another command.
 */
export function oddHost(play = () => undefined, { flags = [], preamble = '', prefix = [] } = {}) {
  const requests = [];
  async function subsystem(_name, { firstBytes }) {
    const [command, ...args] = [...prefix, SFTP_SERVER, ...flags];
    const server = spawn(command, args, { stdio: ['pipe', 'pipe', 'inherit'] });
    onCleanUp(() => server.kill());
    server.stdin.on('error', () => {});
    let answer;
    server.stdout.on(
      'data',
      framer((reply) => answer(reply)),
    );
    let turn = Promise.resolve();
    const receive = framer((bytes) => {
      turn = turn.then(async () => {
        if (stream.destroyed) return;
        const [type, id] = [bytes[0], bytes.readUInt32BE(1)];
        const forward = (sent = bytes) =>
          new Promise((resolve) => {
            answer = resolve;
            server.stdin.write(frame(sent));
          });
        const refuse = (status) => packet(Packet.STATUS, id, (fields) => fields.uint32(status).string('').string(''));
        requests.push(type);
        const request = {
          type,
          id,
          fields: new FieldReader(bytes.subarray(5)),
          forward,
          refuse,
          cut: () => void stream.destroy(),
        };
        const reply = (await play(request)) ?? (stream.destroyed || (await forward()));
        if (!stream.destroyed) stream.push(frame(reply));
      });
    });
    const stream = new Duplex({
      read() {},
      write(piece, _encoding, done) {
        receive(piece);
        done();
      },
    });
    stream.on('close', () => server.stdin.end());
    if (preamble) stream.push(preamble);
    if (firstBytes) receive(firstBytes);
    return Object.assign(stream, { stderr: Readable.from([]), exited: Promise.resolve({}) });
  }
  const connect = async () => {
    const refuse = () => Promise.reject(new RequestRefusedError('only one session, and no shell'));
    let sessions = 0;
    return {
      closed: new Promise(() => {}),
      close() {},
      exec: refuse,
      subsystem: (...args) => (sessions++ ? refuse() : subsystem(...args)),
    };
  };
  return {
    name: 'odd',
    id: 'odd',
    repeatable: false,
    connect,
    requests,
    count: (type) => requests.filter((seen) => seen === type).length,
  };
}

export const withoutExtensions = async ({ type, forward }) =>
  type === Packet.INIT ? (await forward()).subarray(0, 5) : undefined;

/** Runs a command as its user would without root's right to ignore modes and owners. */
export const UNPRIVILEGED =
  process.getuid() === 0 ? ['setpriv', '--bounding-set=-dac_override,-dac_read_search,-chown,-fowner'] : [];
