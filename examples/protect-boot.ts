// A filter that guards the first sector: tsh nbd serve --filter=examples/protect-boot.ts disk.img
import { DiskError, defineFilter } from 'tsh';

const refuse = () => Promise.reject(new DiskError('EPERM', 'the boot sector is protected'));
export default defineFilter({
  open: ({ write, zero, trim, ...rest }) => ({
    ...rest, // With no zero of its own, zeros go through write. With no trim, none is offered.
    write: write && ((data, offset, flags) => (offset < 512 ? refuse() : write(data, offset, flags))),
  }),
});
