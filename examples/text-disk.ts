// A plugin whose disk repeats the export's name: tsh nbd serve examples/text-disk.ts size=1M
import { definePlugin, param } from 'tsh';

export default definePlugin({
  params: { size: param.size('The size of the disk').default(4096) },
  open({ size }, { exportName }) {
    const text = Buffer.from(`${exportName || 'hello'}\n`);
    return { size, read: (buffer, offset) => buffer.set(buffer.map((_, i) => text[(offset + i) % text.length])) };
  },
});
