import { toBytes } from '../../../base/bytes.js';
import { UsageError } from '../../../base/errors.js';
import { LONGEST_PATH } from '../../../forward/spec.js';
import type { Endpoint } from '../../../ssh/connection.js';
import { withoutBrackets } from '../../../ssh/endpoint.js';
import { type ClientTls, prepareTls } from '../../client/tls.js';
import { type NbdUri, parseNbdUri } from '../../client/uri.js';
import { badValue, param, parsePort, parseTlsMode, refusedParam, TLS_MODES, type TlsMode } from '../../params.js';
import { type Config, definePlugin, type ServerContext } from '../../plugin.js';
import { DEFAULT_PORT, MAX_STRING } from '../../protocol.js';
import { activationScript } from './command.js';
import { commandRoute, descriptorRoute, type Route, socketRoute, sshRoute } from './routes.js';
import { Upstream } from './upstream.js';

const WAYS = ['uri', 'socket', 'hostname', 'command', 'socket-fd'] as const;

const params = {
  uri: param
    .custom('The server: nbd://HOST:PORT/EXPORT or nbd+unix:///EXPORT?socket=PATH', 'URI', parseNbdUri)
    .optional(),
  socket: param.file("The server's Unix socket").optional(),
  hostname: param.string("The server's host", 'HOST').optional(),
  port: param.custom('Its port, or a name from /etc/services (10809)', 'PORT', parsePort).optional(),
  command: param.string('Start this server: a shell command, or with arg= a program', 'COMMAND').optional(),
  arg: param.string('An argument for that program', 'ARG').repeated(),
  'socket-fd': param.integer('A connected socket that tsh inherits', 0, 2 ** 31 - 1).optional(),
  vsock: refusedParam('Node has no AF_VSOCK'),

  export: param.string('The export to serve', 'NAME').optional(),
  'dynamic-export': param.boolean("Pass on each client's export name, and the list of exports").default(false),
  shared: param.boolean('One connection for all clients, made at the start').optional(),
  retry: param.integer('Try to connect this many more times, a second apart').default(0),
  timeout: param.integer('Give up on a server that is silent for this many seconds', 0, 2_147_483).default(0),

  tls: param.custom('TLS to the server', 'off|on|require', tlsMode).with({ choices: TLS_MODES }).optional(),
  'tls-certificates': param.folder('Has ca-cert.pem, and may have client-cert.pem and client-key.pem').optional(),
  'tls-verify': param.boolean("Check the server's certificate").optional(),
  'tls-psk': param.file('A file of pre-shared keys').optional(),
  'tls-username': param.string('Whose key to use', 'NAME').optional(),

  via: param.string('Reach the server from this SSH host', 'HOST').with({ completes: 'host' }).optional(),
  config: param.file('The ssh config for via=; with an empty value, none').optional(),
  identity: param.file('A key for via=').repeated(),
  'ssh-option': param
    .string('An option of ssh_config for via=', 'KEY=VALUE')
    .with({ completes: 'ssh-option' })
    .repeated(),
};

type ProxyConfig = Config<typeof params>;

export default definePlugin({
  name: 'nbd',
  summary: 'Another NBD server, or one that tsh starts',
  main: 'uri',
  params,
  // Scripts look for these names to learn what nbdkit's plugin can do.
  dump: () => ({ libnbd_tls: '1', libnbd_uri: '1', libnbd_vsock: '0', libnbd_dynamic_list: '1' }),

  async configure(config, server) {
    checkCombination(config);
    const exportName = chooseExport(config);
    const shared = config.shared || config.command !== undefined || config['socket-fd'] !== undefined;
    if (shared && exportName === undefined) {
      throw new UsageError(
        'dynamic-export=true needs a connection for each client: not shared=, command= or socket-fd=',
      );
    }
    const tls = await prepareTls(chooseTls(config), server.env);
    const route = await chooseRoute(config, server);
    const timeoutMs = config.timeout * 1000;
    const upstream = new Upstream({ route, tls, exportName, shared, retries: config.retry, timeoutMs }, server);
    await upstream.start();
    return upstream;
  },
  listExports: (upstream, { signal }) => upstream.listExports(signal),
  defaultExport: (upstream, { signal }) => upstream.defaultExport(signal),
  open: (upstream, { exportName, signal }) => upstream.open(exportName, signal),
  stop: (upstream) => upstream.stop(),
});

function tlsMode(text: string, key: string): TlsMode {
  const mode = parseTlsMode(text);
  if (!mode) throw badValue(key, `one of ${TLS_MODES.join(', ')}`, text);
  return mode;
}

function checkCombination(config: ProxyConfig): void {
  const given = (key: keyof ProxyConfig): boolean => [config[key] ?? []].flat().length > 0;
  const ways = WAYS.filter(given);
  const [way] = ways;
  if (!way) throw new UsageError(`nbd needs one of ${WAYS.join('=, ')}=`);
  if (ways.length > 1) throw new UsageError(`${ways.join('= and ')}= cannot be used together`);
  if (config[way] === '') throw new UsageError(`${way}= is empty`);
  const needs = { port: 'hostname', arg: 'command', config: 'via', identity: 'via', 'ssh-option': 'via' } as const;
  for (const [key, needed] of Object.entries(needs)) {
    if (given(key as keyof typeof needs) && !given(needed)) throw new UsageError(`${key}= needs ${needed}=`);
  }
  if (way !== 'command' && way !== 'socket-fd') return;
  if (given('via')) throw new UsageError(`via= and ${way}= cannot be used together`);
  if (config.shared === false) throw new UsageError(`${way}= gives one connection, so shared= cannot be false`);
}

/** Undefined when each client chooses. */
function chooseExport({ export: named, uri, 'dynamic-export': dynamic }: ProxyConfig): string | undefined {
  if (dynamic && named !== undefined) throw new UsageError('export= and dynamic-export=true cannot be used together');
  if (named !== undefined && uri?.exportName && uri.exportName !== named) {
    throw new UsageError('export= and uri= name different exports');
  }
  const name = named ?? uri?.exportName ?? '';
  if (toBytes(name).length > MAX_STRING || name.includes('\0')) {
    throw new UsageError(`an export's name has at most ${MAX_STRING} bytes, and no NUL`);
  }
  return dynamic ? undefined : name;
}

function chooseTls(config: ProxyConfig): ClientTls {
  const inUri: NbdUri['tls'] = config.uri?.tls ?? {};
  const given = {
    certificates: inUri.certificates ?? config['tls-certificates'],
    pskFile: inUri.pskFile ?? config['tls-psk'],
    username: config['tls-username'],
    verify: inUri.verify ?? config['tls-verify'],
  };
  return {
    ...given,
    mode: inUri.mode ?? config.tls ?? (Object.values(given).some((value) => value !== undefined) ? 'on' : 'off'),
    username: inUri.username ?? given.username,
    hostname: inUri.hostname ?? config.hostname,
    verify: given.verify ?? true,
  };
}

async function chooseRoute(config: ProxyConfig, server: ServerContext): Promise<Route> {
  const { uri, socket, hostname = '', port = DEFAULT_PORT, command, 'socket-fd': fd, via } = config;
  if (command !== undefined) return commandRoute(command.trim(), activationScript(command, config.arg), server);
  if (fd !== undefined) {
    if (fd <= 1 && server.stdinTaken) throw new UsageError(`socket-fd=${fd} is taken by -s`);
    return descriptorRoute(fd);
  }
  const endpoint: Endpoint = uri?.endpoint ?? (socket ? { path: socket } : { host: withoutBrackets(hostname), port });
  if ('path' in endpoint && toBytes(endpoint.path).length > LONGEST_PATH) {
    throw new UsageError(`a socket's path has at most ${LONGEST_PATH} bytes`);
  }
  if (via === undefined) return socketRoute(endpoint);
  const { resolveHost } = await import('../../../ssh/resolve.js');
  const login = {
    configFile: config.config === '' ? 'none' : config.config,
    identityFiles: config.identity,
    sshOptions: config['ssh-option'],
  };
  // Without keepalives, a link that goes silent would hold every request for ever.
  const host = await resolveHost(via, { ...server.login, ...login, fallbackOptions: ['ServerAliveInterval=15'] });
  return sshRoute(host, endpoint, server.signal);
}
