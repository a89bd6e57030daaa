import { Agent, type IncomingHttpHeaders, request } from 'node:http';
import { type ClientHttp2Session, connect, constants } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { ignore } from '../../../base/async.js';
import { MiB } from '../../../base/bytes.js';
import { describeCause, errorCode } from '../../../base/errors.js';
import type { Header } from './headers.js';
import { type Pooled, UnansweredError } from './pool.js';

const HTTP2_STREAMS = 32;
// Bodies go straight into buffers that are waiting for them, so a wide window costs no memory.
const HTTP2_WINDOW = 32 * MiB;
// RFC 9113, section 8.2.2.
const NOT_IN_HTTP2 = new Set(['host', 'connection', 'keep-alive', 'proxy-connection', 'upgrade', 'te']);

export interface HttpRequest {
  method: string;
  /** The path and query, or the whole URL for a proxy. */
  target: string;
  headers: Header[];
  body?: Uint8Array;
  signal: AbortSignal;
}

export interface HttpResponse {
  status: number;
  headers: IncomingHttpHeaders;
  /** Destroying it abandons the response. */
  body: Readable;
}

export interface HttpConnection extends Pooled {
  readonly id: number;
  readonly protocol: string;
  send(request: HttpRequest): Promise<HttpResponse>;
}

export class Http1Connection implements HttpConnection {
  readonly capacity = 1;
  private readonly agent = new Agent({ keepAlive: true, maxSockets: 1 });

  constructor(
    private readonly socket: Socket,
    readonly id: number,
    readonly protocol: 'HTTP/1.0' | 'HTTP/1.1',
  ) {
    // The agent only keeps this one socket between requests. Its own keepSocketAlive would turn TCP keepalive on.
    Object.assign(this.agent, {
      createConnection: (_options: unknown, fail: (error: Error) => void) =>
        this.closed ? fail(Object.assign(new Error('the connection closed'), { code: 'EPIPE' })) : socket,
      keepSocketAlive: () => true,
    });
  }

  get closed(): boolean {
    return !this.socket.writable;
  }

  send({ method, target, headers, body, signal }: HttpRequest): Promise<HttpResponse> {
    return new Promise((resolve, reject) => {
      const outgoing = request({ agent: this.agent, method, path: target, headers: headers.flat() as never, signal });
      if (this.protocol === 'HTTP/1.0') {
        // Node has no option for the version. Given its headers as an array, it has already made the request's head.
        const head = outgoing as unknown as { _header: string };
        head._header = head._header.replace(' HTTP/1.1\r\n', ' HTTP/1.0\r\n');
      }
      outgoing.on('response', (incoming) =>
        resolve({ status: incoming.statusCode ?? 0, headers: incoming.headers, body: incoming.on('error', ignore) }),
      );
      outgoing.on('error', (error) => {
        this.close();
        reject(errorCode(error)?.startsWith('HPE_') ? new Error('the answer is not valid HTTP') : unanswered(error));
      });
      outgoing.on('close', () => reject(unanswered()));
      outgoing.end(body);
    });
  }

  close(): void {
    this.socket.destroy();
  }
}

export class Http2Connection implements HttpConnection {
  readonly protocol = 'HTTP/2';
  private readonly session: ClientHttp2Session;

  constructor(
    private readonly socket: Socket,
    readonly id: number,
    url: URL,
  ) {
    this.session = connect(url.origin, {
      createConnection: () => socket,
      settings: { enablePush: false, initialWindowSize: HTTP2_WINDOW },
      // In megabytes. Bodies that wait to be sent count, and the server above already bounds those.
      maxSessionMemory: 1024,
    });
    this.session.on('error', ignore).on('connect', () => this.closed || this.session.setLocalWindowSize(HTTP2_WINDOW));
  }

  get capacity(): number {
    return Math.max(1, Math.min(HTTP2_STREAMS, this.session.remoteSettings?.maxConcurrentStreams ?? HTTP2_STREAMS));
  }

  get closed(): boolean {
    return this.session.closed || this.session.destroyed;
  }

  send({ method, target, headers, body, signal }: HttpRequest): Promise<HttpResponse> {
    const fields: Record<string, string[]> = Object.create(null);
    for (const [name, value] of headers) {
      const key = name.toLowerCase();
      if (!NOT_IN_HTTP2.has(key)) fields[key] = [...(fields[key] ?? []), value];
    }
    const authority = headers.find(([name]) => name.toLowerCase() === 'host')?.[1];
    return new Promise((resolve, reject) => {
      if (this.closed) throw unanswered();
      const head = { ...fields, ':method': method, ':path': target, ':authority': authority };
      const stream = this.session.request(head, { endStream: !body });
      const giveUp = (): void => {
        stream.destroy(signal.reason);
        // The link may have gone silent. The other streams can finish, but no new one starts here.
        this.session.close();
      };
      signal.addEventListener('abort', giveUp, { once: true });
      stream.on('response', (answer) =>
        resolve({ status: Number(answer[constants.HTTP2_HEADER_STATUS]), headers: answer, body: stream }),
      );
      stream.on('error', (error) => reject(unanswered(error)));
      stream.on('close', () => {
        signal.removeEventListener('abort', giveUp);
        reject(unanswered());
      });
      if (body) stream.end(body);
    });
  }

  close(): void {
    this.session.destroy();
    this.socket.destroy();
  }
}

function unanswered(cause?: unknown): UnansweredError {
  const why = cause === undefined || errorCode(cause) === 'ECONNRESET' ? '' : ` (${describeCause(cause)})`;
  return new UnansweredError(`the connection closed with no answer${why}`, { cause });
}
