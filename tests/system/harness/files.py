"""Making files whose content can be checked later, and describing trees so that they can be compared."""

import hashlib
import os
import random
import stat
from contextlib import contextmanager

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


def content(seed, size):
    """Incompressible bytes that follow from the seed."""
    return random.Random(str(seed)).randbytes(size)


@contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def write_synced(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def make_tree(root, count):
    """`count` files of up to 100 KiB, most of them small, in nested folders."""
    for number in range(count):
        path = root / f"folder{number // 100}" / f"inner{number // 25}" / f"file{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content(number, 100 * KIB if number % 20 == 0 else number * 37 % (6 * KIB)))


def digest(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def describe(path):
    status = path.lstat()
    if stat.S_ISREG(status.st_mode):
        return status.st_mode, status.st_size, digest(path)
    return status.st_mode, os.readlink(path) if stat.S_ISLNK(status.st_mode) else None


def walk(root):
    """Everything below the root, in a fixed order. Unlike os.walk it hides no error."""
    for path in sorted(root.iterdir()):
        yield path
        if stat.S_ISDIR(path.lstat().st_mode):
            yield from walk(path)


def snapshot(root, describe=describe):
    return {str(path.relative_to(root)): describe(path) for path in walk(root)}
