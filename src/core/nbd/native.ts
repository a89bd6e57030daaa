import { getSystemErrorName } from 'node:util';

/** The Linux system calls that Node lacks. A failure has the `code` and `errno` of Node's own. */
export interface Native {
  /** Reads what the page cache holds, without waiting for a disk: the count of bytes, or minus the errno. */
  readCached(fd: number, buffer: Buffer, offset: number): number;
  lseek(fd: number, offset: number, whence: number): Promise<number>;
  fallocate(fd: number, mode: number, offset: number, length: number): Promise<number>;
  fadvise(fd: number, offset: number, length: number, advice: number): Promise<number>;
  peerCredentials(fd: number): { pid: number; uid: number; gid: number } | undefined;
  pipe(): [reading: number, writing: number] | undefined;
  setSendBuffer(fd: number, bytes: number): void;
  syslog(priority: number, text: string): void;
}

interface Callable {
  async(...args: unknown[]): void;
}

// These numbers differ on other processors.
const KNOWN_PROCESSORS = ['x64', 'arm64', 'riscv64', 's390x', 'loong64'];
const SOL_SOCKET = 1;
const SO_SNDBUF = 7;
const SO_PEERCRED = 17;
const RWF_NOWAIT = 8;
const O_CLOEXEC = 0x80000;
const LOG_PID = 1;

let loading: Promise<Native | undefined> | undefined;

/** Undefined where koffi is not installed or the system is another. Every user has a way to do without. */
export function loadNative(): Promise<Native | undefined> {
  loading ??= bind().catch(() => undefined);
  return loading;
}

async function bind(): Promise<Native | undefined> {
  if (process.platform !== 'linux' || !KNOWN_PROCESSORS.includes(process.arch)) return undefined;
  const { default: koffi } = await import('koffi');
  const libc = koffi.load(null);
  const iovec = koffi.pointer(koffi.struct({ base: 'void *', length: 'size_t' }));
  const preadv2 = libc.func('preadv2', 'long', ['int', iovec, 'int', 'long', 'int']);
  const getsockopt = libc.func('int getsockopt(int, int, int, void *, void *)');
  const setsockopt = libc.func('int setsockopt(int, int, int, void *, int)');
  const pipe2 = libc.func('int pipe2(_Out_ int *ends, int flags)');
  const syslog = libc.func('void syslog(int, const char *, ...)');
  // openlog keeps the pointer, so the name must live in memory that is never freed.
  const name = libc.func('void *strdup(const char *)')('tsh');
  libc.func('void openlog(void *, int, int)')(name, LOG_PID, 0);

  const offThread = (call: Callable) => {
    return (...args: number[]): Promise<number> =>
      new Promise((resolve, reject) => {
        call.async(...args, (error: Error | null, result: number | bigint) => {
          const errno = -koffi.errno();
          if (!error && result >= 0) return resolve(Number(result));
          const code = error ? 'EIO' : getSystemErrorName(errno);
          reject(error ?? Object.assign(new Error(code), { code, errno }));
        });
      });
  };

  return {
    readCached(fd, buffer, offset) {
      const count = preadv2(fd, { base: buffer, length: buffer.length }, 1, offset, RWF_NOWAIT);
      return count < 0 ? -koffi.errno() : count;
    },
    lseek: offThread(libc.func('long lseek(int, long, int)')),
    fallocate: offThread(libc.func('int fallocate(int, int, long, long)')),
    fadvise: offThread(libc.func('int posix_fadvise(int, long, long, int)')),
    peerCredentials(fd) {
      const fields = new Uint32Array(3);
      const failed = getsockopt(fd, SOL_SOCKET, SO_PEERCRED, fields, Uint32Array.of(fields.byteLength));
      const [pid = 0, uid = 0, gid = 0] = fields;
      return failed ? undefined : { pid, uid, gid };
    },
    pipe() {
      const ends: [number, number] = [0, 0];
      return pipe2(ends, O_CLOEXEC) === 0 ? ends : undefined;
    },
    setSendBuffer: (fd, bytes) => setsockopt(fd, SOL_SOCKET, SO_SNDBUF, Int32Array.of(bytes), 4),
    syslog: (priority, text) => syslog(priority, '%s', 'str', text),
  };
}
