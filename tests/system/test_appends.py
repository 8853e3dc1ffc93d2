"""Appends through read-write descriptors, which the kernel would otherwise cut at page boundaries."""

import mmap
import os
import platform
import re

import pytest

from harness.files import opened

KERNEL = tuple(int(part) for part in re.findall(r"\d+", platform.release())[:2])


@pytest.mark.skipif(KERNEL < (6, 6), reason="older kernels cannot map a direct handle")
def test_appends_through_read_write_descriptors_are_whole_and_can_be_mapped(sandbox, cluster):
    def record(tag):
        return tag * 2999 + b"\n"

    def append(mount, tag):
        with opened(mount / "shared", os.O_RDWR | os.O_APPEND) as fd:
            for _ in range(150):
                assert os.write(fd, record(tag)) == 3000

    a, b = cluster.mounts(2)
    (a / "shared").touch()
    for writer in [sandbox.fork(append, a, b"A"), sandbox.fork(append, b, b"B")]:
        writer.result()
    with opened(a / "shared", os.O_RDWR | os.O_APPEND) as fd, mmap.mmap(fd, 0) as mapping:
        assert sorted(mapping[:].splitlines(keepends=True)) == [record(b"A")] * 150 + [record(b"B")] * 150
        mapping[:1] = b"C"
        mapping.flush()
        assert os.pread(fd, 1, 0) == b"C"
    assert (b / "shared").read_bytes()[:1] == b"C"
