"""Damage that nobody reads is found by a scrub, and one bad or full disk does not stop the others."""

import json
import os

import pytest

from harness import linux
from harness.checks import assert_same_bytes, wait_until
from harness.cluster import Cluster
from harness.files import KIB, MIB, content, opened, write_synced

FILES = {f"file{number}": content(number, 200 * KIB) for number in range(6)}


def write_files(mount, files):
    for name, data in files.items():
        write_synced(mount / name, data)


def assert_files(mount, files):
    mount.remount()
    for name, data in files.items():
        assert_same_bytes((mount / name).read_bytes(), data)


def copy_of(node, name):
    """The node's file for the only block of one of FILES."""
    return next(path for path in node.path.glob("store/blocks/??/*")
                if path.read_bytes().startswith(FILES[name][:64]))


def flip_byte(path):
    with opened(path) as fd:
        os.pwrite(fd, bytes([os.pread(fd, 1, 100 * KIB)[0] ^ 1]), 100 * KIB)


def test_a_scrub_mends_what_it_can_and_names_the_rest(cluster, mount):
    write_files(mount, FILES)
    cluster.wait()
    first, second, _ = cluster.nodes
    paths = [copy_of(first, "file0"), copy_of(second, "file0"), copy_of(first, "file1")]
    sound = [path.read_bytes() for path in paths]
    flip_byte(paths[0])
    flip_byte(paths[1])
    paths[2].unlink()
    report = cluster.report("scrub")
    assert (report["blocks"], report["damaged"]) == (3 * len(FILES), 0)
    # A node that is asked for its damaged copy mends it, perhaps before its own scrub gets there.
    assert report["mended"] in (2, 3)
    assert report["records"] > 3 * len(FILES)
    assert [path.read_bytes() for path in paths] == sound

    flip_byte(paths[0])
    assert_files(mount, FILES)
    cluster.shoal("scrub")
    assert paths[0].read_bytes() == sound[0]

    for node in cluster.nodes:
        flip_byte(copy_of(node, "file2"))
    result = cluster.shoal("scrub", "--json", check=False)
    assert result.returncode == 1 and "3 damaged copies" in result.stderr
    inode = str((mount / "file2").stat().st_ino)
    damages = json.loads(result.stdout)["damages"]
    assert sorted(damage["node"] for damage in damages) == [node.path.name for node in cluster.nodes]
    assert {(damage["volume"], damage["inode"]) for damage in damages} == {("main", inode)}
    assert {damage["path"] for damage in damages} == {"/file2"}
    assert inode in cluster.shoal("scrub", check=False).stdout

    for name in FILES:
        (mount / name).unlink()
    wait_until(lambda: not list(cluster.path.glob("node*/store/blocks/??/*")), "every block's file is gone")
    wait_until(lambda: max(cluster.used_bytes()) < 64 * KIB, "the space has come back")
    cluster.shoal("scrub")

    second.kill()
    result = cluster.shoal("scrub", "--json", check=False)
    assert result.returncode == 1 and json.loads(result.stdout)["silent_nodes"] == [second.path.name]


def test_a_node_that_cannot_write_blocks_is_left_out_until_it_can(cluster, mount):
    node = cluster.nodes[0]
    incoming = node.path / "store/blocks/incoming"
    incoming.rmdir()
    write_files(mount, FILES)
    assert_files(mount, FILES)
    assert not list(node.path.glob("store/blocks/??/*"))
    assert any(node.path.name in warning["problem"] and "incoming" in warning["problem"]
               for warning in cluster.status()["warnings"])
    incoming.mkdir()
    wait_until(lambda: len(list(node.path.glob("store/blocks/??/*"))) == len(FILES), "it has caught up")


@pytest.fixture
def small_disk(sandbox):
    path = sandbox.folder("small")
    sandbox.run("mount", "-t", "tmpfs", "-o", "size=96m", "small", path)
    yield path
    linux.detach(path)


def test_writing_goes_on_when_the_file_system_of_one_node_is_full(sandbox, small_disk):
    cluster = Cluster(sandbox)
    small = cluster.nodes[2]
    small.path = small_disk / small.path.name
    cluster.assemble("--capacity", "1GiB")  # So that it is given as large a share as the others.
    cluster.shoal("volume", "create", "main", "--copies", "2")
    mount = cluster.mount()
    files = {f"large{number}": content(number, 16 * MIB) for number in range(8)}
    write_files(mount, files)
    assert any(f"{small.path.name} is full" in warning["problem"] for warning in cluster.status()["warnings"])
    write_files(mount, FILES)
    assert_files(mount, files | FILES)
    assert sum(cluster.used_bytes()) >= 2 * sum(map(len, files.values()))

    for name in files:
        (mount / name).unlink()
    wait_until(lambda: max(cluster.used_bytes()) < 4 * MIB, "the space has come back")
    wait_until(lambda: not cluster.status()["warnings"], "no node is full")
