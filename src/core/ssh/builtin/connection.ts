import { type Duplex, pipeline } from 'node:stream';
import type { Client } from 'ssh2';
import { ignore, timerMs } from '../../base/async.js';
import type { FieldReader } from '../../base/field-reader.js';
import { formatDuration } from '../../base/units.js';
import { ChannelConnection, type SessionSettings } from '../channels/connection.js';
import type { Field } from '../channels/messages.js';
import type { AcceptHandler, Channel, Connection, Endpoint, RemoteListener } from '../connection.js';
import { endpointText } from '../endpoint.js';
import { refusal } from '../failures.js';
import { Agent, type SessionProof } from '../keys/agent.js';
import { type RekeyLimit, Ssh2Packets } from './ssh2-internals.js';

export const HOST_KEYS_REQUEST = 'hostkeys-00@openssh.com';

export interface ConnectionSettings extends SessionSettings {
  serverAliveInterval: number;
  serverAliveCountMax: number;
  rekeyLimit: RekeyLimit;
  sessionBinding: SessionProof;
}

interface Listening {
  endpoint: Endpoint;
  accept: AcceptHandler;
}

/** The built-in transport, over an ssh2 client that has just logged in. */
export class BuiltinConnection extends ChannelConnection<ConnectionSettings> implements Connection {
  readonly transport = 'builtin';
  readonly rekey: () => void;
  private readonly listeners = new Set<Listening>();

  constructor(client: Client, socket: Duplex, settings: ConnectionSettings) {
    const packets = new Ssh2Packets(client, socket, settings.rekeyLimit);
    super(packets, settings);
    this.rekey = () => packets.rekey();
    if (settings.serverAliveInterval > 0) this.watchForSilence(socket);
  }

  async listen(wanted: Endpoint, accept: AcceptHandler): Promise<RemoteListener> {
    const request = 'path' in wanted ? 'streamlocal-forward@openssh.com' : 'tcpip-forward';
    const listening = await this.mux.request(request, listenFields(wanted), (reply) => {
      if (!reply) return undefined;
      const chosen = 'port' in wanted && wanted.port === 0 && reply.length >= 4;
      const granted = { endpoint: chosen ? { ...wanted, port: reply.readUInt32BE() } : wanted, accept };
      this.listeners.add(granted);
      return granted;
    });
    if (!listening) throw refusal(this.settings.name, `listen at "${endpointText(wanted)}"`);
    const close = async (): Promise<void> => {
      if (!this.listeners.delete(listening)) return;
      await this.mux.request(`cancel-${request}`, listenFields(listening.endpoint), ignore).catch(ignore);
    };
    return { endpoint: listening.endpoint, close };
  }

  /** Sends a global request, and gives its reply, or undefined for a refusal. */
  request(name: string, fields: Field[]): Promise<Buffer | undefined> {
    return this.mux.request(name, fields, (reply) => reply);
  }

  /** The keys that the server next announces as its own. Never settles if it does not. */
  announcedHostKeys(): Promise<Buffer[]> {
    return new Promise((resolve) => {
      this.mux.onRequest = (name, fields) => {
        if (name !== HOST_KEYS_REQUEST) return;
        const keys = [];
        while (fields.remaining > 0) keys.push(fields.bytes());
        resolve(keys);
      };
    });
  }

  ping(): Promise<number> {
    const began = performance.now();
    return this.mux.request('keepalive@openssh.com', [], () => performance.now() - began);
  }

  protected override route(type: string, fields: FieldReader): ((channel: Channel) => void) | undefined {
    const { agentPath, sessionBinding } = this.settings;
    if (type === 'auth-agent@openssh.com' && this.agentOffered && agentPath) {
      return (channel) => void serveAgent(channel, agentPath, sessionBinding).catch(() => channel.destroy());
    }
    const address = (): Endpoint => ({ host: fields.string(), port: fields.uint32() });
    const handTo = (accept?: AcceptHandler, peer?: Endpoint): ((channel: Channel) => void) | undefined =>
      accept && ((channel) => accept(channel, peer));
    if (type === 'x11') return handTo(this.acceptX11);
    if (type === 'forwarded-tcpip') return handTo(this.listenerAt(address()), address());
    if (type === 'forwarded-streamlocal@openssh.com') return handTo(this.listenerAt({ path: fields.string() }));
    return undefined;
  }

  private listenerAt(reached: Endpoint): AcceptHandler | undefined {
    const [address, port] = listenFields(reached);
    const samePort = [...this.listeners].filter(({ endpoint }) => listenFields(endpoint)[1] === port);
    const exact = samePort.find(({ endpoint }) => listenFields(endpoint)[0] === address);
    // Some servers report the address that they bound, not the one that was asked for.
    return (exact ?? (port === undefined ? undefined : samePort[0]))?.accept;
  }

  /** ServerAliveInterval and ServerAliveCountMax. Any byte from the server is a sign of life. */
  private watchForSilence(socket: Duplex): void {
    const intervalMs = timerMs(this.settings.serverAliveInterval);
    let silences = 0;
    const timer = setInterval(() => {
      if (++silences <= this.settings.serverAliveCountMax) this.ping().catch(ignore);
      else this.mux.lose(`no answer for ${formatDuration(silences * intervalMs)}`);
    }, intervalMs).unref();
    socket.on('data', () => {
      silences = 0;
      timer.refresh();
    });
    this.closed.then(() => clearInterval(timer));
  }
}

/** The agent is told which server is asking, so that it can keep a key to the hosts that it was added for. */
async function serveAgent(channel: Channel, path: string, proof: SessionProof): Promise<void> {
  const agent = new Agent(path);
  await agent.bind(proof, true);
  pipeline(channel, agent.detach(), channel, ignore);
}

/** On the wire, every address is the empty string (RFC 4254, section 7.1). */
function listenFields(endpoint: Endpoint): Field[] {
  return 'path' in endpoint ? [endpoint.path] : [endpoint.host === '*' ? '' : endpoint.host, endpoint.port];
}
