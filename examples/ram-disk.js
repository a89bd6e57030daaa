#!/usr/bin/env -S tsh nbd serve script
// A plugin that is its own command: examples/ram-disk.js --run 'nbdinfo "$uri"'
const disk = Buffer.alloc(1024 * 1024);

export const open = () => ({
  size: disk.length,
  read: (buffer, offset) => disk.copy(buffer, 0, offset),
  write: (data, offset) => data.copy(disk, offset),
  multiConn: true,
});
