"""System calls and /proc files that Python's os module does not reach."""

import codecs
import ctypes
import fcntl
import os
import struct
from pathlib import Path

RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
FALLOC_KEEP_SIZE, FALLOC_PUNCH_HOLE, FALLOC_ZERO_RANGE = 0x01, 0x02, 0x10
AT_FDCWD = -100
CLONE_NEWNS = 0x20000
MS_REC, MS_PRIVATE = 0x4000, 0x40000
MNT_FORCE, MNT_DETACH = 1, 2
FLOCK_LAYOUT = "hhqqi4x"

libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags))


def fallocate(fd, mode, offset, size):
    checked(libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(size)))


def read_directory(fd, batch_bytes):
    """Yields the names as the kernel returns them, asking for the next batch only when one is used up."""
    buffer = ctypes.create_string_buffer(batch_bytes)
    while size := checked(libc.getdents64(fd, buffer, batch_bytes)):
        batch = buffer.raw[:size]
        while batch:
            length, = struct.unpack_from("H", batch, 16)
            name = batch[19:length].split(b"\0")[0]
            if name not in (b".", b".."):
                yield os.fsdecode(name)
            batch = batch[length:]


def range_lock(fd, command, kind, start=0, length=0):
    """Returns the kind, start and length that the kernel leaves in the request."""
    request = struct.pack(FLOCK_LAYOUT, kind, os.SEEK_SET, start, length, 0)
    kind, _, start, length, _ = struct.unpack(FLOCK_LAYOUT, fcntl.fcntl(fd, command, request))
    return kind, start, length


def mounts():
    """(mount point, type) in the order of mounting. Unlike stat, this cannot hang on a dead mount."""
    rows = [line.split() for line in Path("/proc/thread-self/mounts").read_bytes().splitlines()]
    return [(Path(os.fsdecode(codecs.escape_decode(row[1])[0])), row[2].decode()) for row in rows]


def is_mounted(path):
    return any(point == path for point, _ in mounts())


def detach(path, abort=False):
    """With `abort`, calls that wait on a FUSE mount fail at once. A mount that is gone is no error."""
    libc.umount2(os.fsencode(path), MNT_DETACH | (MNT_FORCE if abort else 0))


def enter_private_mount_namespace(needed):
    """From here on the machine sees none of our mounts, and they end with us however we end."""
    checked(libc.unshare(CLONE_NEWNS))
    checked(libc.mount(None, b"/", None, MS_REC | MS_PRIVATE, None))
    # Our copy of someone's mount would keep its daemon running after they unmount it.
    for point, kind in mounts():
        if kind.startswith("fuse.") and not any(path.is_relative_to(point) for path in needed):
            detach(point)


def process_status(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}


def is_running(pid):
    """A process holds its files and ports until its last thread has ended."""
    try:
        status = process_status(pid)
    except (FileNotFoundError, ProcessLookupError):
        return False
    return status["State"][0] not in "ZX" or status["Threads"] != "1"


def is_sleeping(pid):
    return process_status(pid)["State"][0] == "S"


def is_paused(pid):
    return all(process_status(task.name)["State"][0] == "T" for task in Path(f"/proc/{pid}/task").iterdir())


def resident_mib(pid, field="VmRSS"):
    return int(process_status(pid)[field].split()[0]) / 1024
