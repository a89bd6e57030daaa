import { cpSync } from 'node:fs';
import { resolve } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { GPT_LAYOUT, MBR_LAYOUT, partitioned } from '../../core/nbd/formats/samples.js';
import { makeAuthority } from '../../core/nbd/support/authority.js';
import { sampleContent } from '../../core/nbd/support/test-disk.js';
import { must, run, TSH } from '../../support/process.js';
import { scratchFolder, writeFiles } from '../../support/scratch.js';
import { startSshd } from '../../support/sshd.js';

const inputs = scratchFolder();
const servers = { sshConfig: '', certs: '' };

beforeAll(async () => {
  const content = Buffer.alloc(1 << 20, sampleContent(20_001));
  writeFiles(inputs, {
    'disk.img': await partitioned(MBR_LAYOUT, content),
    'gpt.img': await partitioned(GPT_LAYOUT, content),
    'dir/hello.txt': 'hello\n',
    'dir/sub folder/A long name.bin': 70_000,
    'keys.psk': 'alice:000102030405060708090a0b0c0d0e0f\n',
  });
  const pack =
    'xz -0 -k --block-size=100000 disk.img; gzip -k disk.img; tar cf data.tar dir disk.img; gzip -k data.tar';
  await must('sh', ['-ec', pack], { cwd: inputs });
  servers.sshConfig = (await startSshd()).config;
  servers.certs = await makeAuthority();
});

/** Runs a shell script in which `nbdkit` is the given server on a private socket, and `$c` is client.py. */
async function outputOf(server, script) {
  const cwd = scratchFolder();
  cpSync(inputs, cwd, { recursive: true });
  const env = { c: `/usr/bin/python3 -S ${resolve('test/interop/nbdkit/client.py')}`, TMPDIR: cwd, ...servers };
  const prelude = `nbdkit() { command ${server} -U - "$@"; }; export PYTHONPATH=/usr/lib/python3/dist-packages`;
  const { status, stdout, stderr } = await run('bash', ['-ec', `${prelude}\n${script}`], { cwd, env });
  expect(status, `${server}: ${stderr}`).toBe(0);
  return stdout;
}

/** `sign` is something the output must show, so that two failures cannot pass as agreement. */
function same(name, script, sign) {
  test.concurrent(`${name}: the client gets what nbdkit gives`, async () => {
    const [theirs, ours] = await Promise.all(['nbdkit', `${TSH} nbd serve`].map((server) => outputOf(server, script)));
    expect(ours).toBe(theirs);
    expect(ours).toMatch(sign);
  });
}

const LOOK = `--run '$c "$uri"'`;
const CHANGE = `--run '$c "$uri" "digest()" "change()"; sha256sum disk.img gpt.img data.tar'`;
const WRITABLE = /writable\n\w{16}\n\w{16}\n/;
const READ_ONLY = /read-only\n\w{16}\n/;
const steps = (...expressions) => `--run '$c "$uri" ${expressions.map((step) => `"${step}"`).join(' ')}'`;
const EVERY_REQUEST = steps(
  'h.pread(1, 0)',
  'h.pwrite(bytes([1] * 32768), 32768, nbd.CMD_FLAG_FUA)',
  'h.zero(32768, 65536)',
  'h.trim(32768, 131072)',
  'h.cache(512, 0)',
  'h.flush()',
  'extents()',
);

// Each filter.
same(
  'log',
  `nbdkit --filter=log --filter=error memory 1M logfile=log error-cache-rate=1 ${EVERY_REQUEST}; cut -d' ' -f3- log`,
  'extents=(0x0 0x8000 "hole,zero" 0x8000 0x8000 "" ',
);
same(
  'logscript',
  `nbdkit --filter=log null 1M logscript='echo $connection $type $id $act $offset $return >>log' ${steps('h.pread(1, 512)')}
  # nbdkit does not wait for the script.
  until [ $(wc -l <log) = 8 ]; do sleep 0.05; done; sort log`,
  '1 ENTER 1 Read 0x200\n1 LEAVE 1 Read 0\n',
);
same(
  'stats',
  `nbdkit --filter=stats memory 1M statsfile=stats statsthreshold=80 ${steps(
    'len([h.pread(4096, i * 4096) for i in range(40)] + [h.pread(600, 512 * i * i) for i in range(19)])',
    'h.pread(1, 1), h.flush()',
  )}
  # Times and rates differ, and nbdkit counts all bytes in "other sizes".
  sed -E 's/[0-9.]+ s, //; s/, [^,]*\\/s.*//; s/(other sizes.*reqs).*/\\1/' stats`,
  '15+ bit-aligned: 12.5% (5)',
);
const FLAKY = `eval get_size='echo 512' open='echo open >>calls' close='echo close >>calls' \
  pread='echo read >>calls; if [ -e failed ]; then head -c $3 disk.img; else touch failed; exit 1; fi'`;
same(
  'retry',
  `nbdkit --filter=retry ${FLAKY} retry-delay=1 ${LOOK}; cat calls`,
  'open\nread\nclose\nopen\nread\nclose',
);
same(
  'retry-request',
  `nbdkit --filter=retry-request ${FLAKY} retry-request-delay=1 ${LOOK}; cat calls`,
  'read\nread\n',
);
same('cow over xz', `nbdkit --filter=cow --filter=xz file disk.img.xz cow-on-read=true ${CHANGE}`, WRITABLE);
same('cache', `nbdkit --filter=cache file disk.img cache-on-read=true ${CHANGE}`, WRITABLE);
same('cache=unsafe', `nbdkit --filter=cache file disk.img cache=unsafe ${CHANGE}`, WRITABLE);
same(
  'readahead',
  `nbdkit --filter=readahead file disk.img --run 'qemu-img convert $nbd copy'; sha256sum copy disk.img`,
  /^(\w+) +copy\n\1 /,
);
same('offset', `nbdkit --filter=offset file disk.img offset=1001 range=200K ${CHANGE}`, WRITABLE);
same('a logical partition', `nbdkit --filter=partition file disk.img partition=7 ${CHANGE}`, WRITABLE);
same('a GPT partition', `nbdkit --filter=partition file gpt.img partition=7 ${CHANGE}`, WRITABLE);
same('tar', `nbdkit file data.tar --filter=tar tar-entry=disk.img ${CHANGE}`, WRITABLE);
same('tar over gzip', `nbdkit file data.tar.gz --filter=tar tar-entry=disk.img --filter=gzip ${LOOK}`, READ_ONLY);
same(
  'delay',
  `nbdkit --filter=delay memory 1M rdelay=300ms delay-zero=999 delay-fast-zero=false ${steps(
    '__import__(\\"timeit\\").timeit(digest, number=1) > 0.29',
    'h.zero(512, 0, nbd.CMD_FLAG_FAST_ZERO)',
  )}`,
  'True\nENOTSUP',
);
same(
  'error',
  `nbdkit --filter=error memory 1M error=ENOSPC error-pwrite-rate=100% error-zero-rate=100% ${EVERY_REQUEST}`,
  'ENOSPC\nENOSPC\nNone',
);
same('ip, for this user', `nbdkit --filter=ip memory 1K allow=uid:$(id -u) deny=all ${LOOK}`, 'writable');
same('ip, for others', `nbdkit --filter=ip memory 1K allow=allipv4,pid:1 deny=all ${LOOK}`, 'refused');
same(
  'tls-fallback',
  `nbdkit --tls=on --tls-psk=keys.psk --filter=tls-fallback file disk.img --run '
    $c "nbd+unix:///?socket=$unixsocket" "h.pread(512, 0)"
    $c "nbds+unix://alice@/?socket=$unixsocket&tls-psk-file=keys.psk"'`,
  /requires TLS.*\nsize 1048576 writable/,
);
same('a file that is not xz', `nbdkit --filter=xz file disk.img ${LOOK}`, 'refused');

// The examples of nbdkit's manual.
same('file', `nbdkit file disk.img ${CHANGE}`, WRITABLE);
same(
  '--tls=require',
  `nbdkit --tls=require --tls-certificates=$certs file disk.img --run '
    $c "nbd+unix:///?socket=$unixsocket"; $c "nbds+unix://localhost/?socket=$unixsocket&tls-certificates=$certs"'`,
  'refused\nsize 1048576 writable',
);
same('ssh', `nbdkit ssh host=near config=$sshConfig $PWD/disk.img --filter=retry ${CHANGE}`, WRITABLE);
same('data', `nbdkit data ' ( 0x55 0xAA )*2048 ' ${LOOK}`, 'size 4096 writable');
same('memory', `nbdkit memory 1T ${steps('change()', 'extents()')}`, 'size 1099511627776 writable');
same(
  'floppy',
  // nbdkit's volume has too few clusters for FAT32, so fsck.vfat is the one reader of both.
  `nbdkit --filter=partition floppy dir/ partition=1 --run 'nbdcopy "$uri" volume'
  { /sbin/fsck.vfat -nl volume || true; } | sed -n 's/ (.*//; /^Checking file/p' | sort -f | tr A-Z a-z`,
  '/sub folder/a long name.bin',
);
same('partition over xz', `nbdkit --filter=partition --filter=xz file disk.img.xz partition=1 ${LOOK}`, READ_ONLY);
same(
  'error over delay',
  `nbdkit --filter=error --filter=delay memory 100M error-rate=10% rdelay=1 wdelay=1 ${steps('h.flush()')}`,
  'size 104857600 writable',
);
same(
  'sh with an inline script',
  `nbdkit sh - ${LOOK} <<'EOF'
    case "$1" in
      get_size) echo 1M ;;
      pread) dd if=/dev/zero count=$3 iflag=count_bytes ;;
      *) exit 2 ;;
    esac
EOF`,
  READ_ONLY,
);
same('eval', `nbdkit eval get_size='echo 1M' pread='dd if=/dev/zero count=$3 iflag=count_bytes' ${LOOK}`, READ_ONLY);
same(
  'eval as the file plugin',
  `nbdkit eval config='ln -sf "$(realpath "$3")" $tmpdir/file' get_size='stat -Lc %s $tmpdir/file' flush=: \
    pread='dd if=$tmpdir/file skip=$4 count=$3 iflag=count_bytes,skip_bytes' \
    pwrite='dd of=$tmpdir/file seek=$4 conv=notrunc oflag=seek_bytes' file=disk.img ${CHANGE}`,
  WRITABLE,
);
same(
  'the calls that a script sees',
  `cat >spy <<'EOF'
#!/bin/sh
echo "$*" >>calls
case "$1" in
  magic_config_key) echo key ;; open) echo handle ;; get_size) echo 1M ;; can_fua | can_cache) echo native ;;
  pread) head -c $3 /dev/zero ;; pwrite) cat >/dev/null ;; extents) echo 0 1M hole ;; block_size) echo 1 4K 1M ;;
esac
EOF
  chmod +x spy; nbdkit sh ./spy a=1 bare ${EVERY_REQUEST}
  # The order of the questions is free, and nbdkit asks for a description only when the client does.
  grep -E '^(can_|is_|block_size)' calls | sort -u; grep -vE '^(can_|is_|block_size|export_description)' calls`,
  'config key bare\nconfig_complete',
);
same(
  'log under cow',
  `nbdkit --filter=cow --filter=log file disk.img logfile=disk.log2 ${steps('h.pwrite(bytes(9), 70000)')}
  cut -d' ' -f4- disk.log2 | grep -E 'Read|Write'`,
  'Read id=1 offset=0x10000 count=0x10000',
);

test.concurrent('the tar plugin overwrites an entry as nbdkit’s tar filter, which replaced it, does', async () => {
  const overwrite = `--run 'qemu-img convert -n gpt.img $nbd'; tar xOf data.tar disk.img | cmp gpt.img; sha256sum data.tar`;
  const [theirs, ours] = await Promise.all([
    outputOf('nbdkit', `nbdkit --filter=tar file data.tar tar-entry=disk.img ${overwrite}`),
    outputOf(`${TSH} nbd serve`, `nbdkit tar tar=data.tar file=disk.img ${overwrite}`),
  ]);
  expect(ours).toBe(theirs);
});
