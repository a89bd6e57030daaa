"""Prints what an NBD client gets: client.py URI [STEP...], where a step is a Python expression on libnbd's handle h."""
import hashlib
import sys

import nbd

h = nbd.NBD()
h.set_uri_allow_local_file(True)
h.add_meta_context("base:allocation")


def digest():
    return hashlib.sha256(h.pread(min(h.get_size(), 4 << 20), 0)).hexdigest()[:16]


def extents():
    found = []
    h.block_status(min(h.get_size(), 1 << 30), 0, lambda _, __, entries, ___: found.extend(entries))
    return found


def change():
    h.pwrite(b"new" * 30000, 1001)
    if h.can_zero():
        h.zero(70000, 50000)
    else:
        h.pwrite(bytes(70000), 50000)
    h.pwrite(b"fua", 7, nbd.CMD_FLAG_FUA)
    h.flush()
    return digest()


try:
    h.connect_uri(sys.argv[1])
except nbd.Error:
    print("refused")
    sys.exit()
print("size", h.get_size(), "read-only" if h.is_read_only() else "writable")
for step in sys.argv[2:] or ["digest()"]:
    try:
        print(eval(step))
    except nbd.Error as error:
        print(error.errno)
h.shutdown()
