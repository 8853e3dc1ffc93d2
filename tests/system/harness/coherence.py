"""Rounds in which mount `a` changes something and the very next call on mount `b` must see it.

Each round leaves b having looked at what the next one changes, so that a stale cache would answer.
"""

import os
import stat

from .files import opened


def write(a, b, rounds):
    with opened(a / "file") as writer, opened(b / "file", os.O_RDONLY) as reader:
        for number in range(rounds):
            # Odd rounds keep the size, so only the content tells that anything changed.
            data = b"%08d" % number + bytes(number // 2)
            os.pwrite(writer, data, 0)
            assert os.pread(reader, len(data) + 1, 0) == data, f"round {number}"


def create(a, b, rounds):
    for number in range(rounds):
        name = f"file{number}"
        assert not (b / name).exists(), f"round {number}"
        os.mknod(a / name)
        assert (b / name).exists(), f"round {number}"


def rename(a, b, rounds):
    names = ["here", "there"]
    (a / "here").touch()
    for number in range(rounds):
        os.rename(a / names[0], a / names[1])
        for name in names if number % 4 < 2 else reversed(names):
            assert (b / name).exists() == (name == names[1]), f"round {number}"
        names.reverse()


def chmod(a, b, rounds):
    (a / "file").touch()
    with opened(b / "file", os.O_RDONLY) as fd:
        for number in range(rounds):
            mode = number % 0o1000
            os.chmod(a / "file", mode)
            assert stat.S_IMODE(os.stat(fd if number % 2 else b / "file").st_mode) == mode, f"round {number}"


def delete(a, b, rounds):
    for number in range(rounds):
        os.mknod(a / f"file{number}")
    for number in range(rounds):
        name = f"file{number}"
        with opened(b / name, os.O_RDONLY) as fd:
            os.unlink(a / name)
            if number % 2:
                assert os.fstat(fd).st_nlink == 0, f"round {number}"
            assert not (b / name).exists(), f"round {number}"


CHANGES = [write, create, rename, chmod, delete]
