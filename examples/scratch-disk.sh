#!/bin/sh
# A plugin in any language, by nbdkit's rules: tsh nbd serve examples/scratch-disk.sh
case "$1" in
  get_ready) truncate -s 1M "$tmpdir/disk" ;;
  get_size) echo 1M ;;
  can_write) exit 0 ;;
  pread) dd if="$tmpdir/disk" skip="$4" count="$3" bs=64K iflag=skip_bytes,count_bytes ;;
  pwrite) dd of="$tmpdir/disk" seek="$4" bs=64K oflag=seek_bytes conv=notrunc ;;
  *) exit 2 ;;
esac
