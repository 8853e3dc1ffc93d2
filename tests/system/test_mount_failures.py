"""What is left when a mount's process is killed."""

import os
import shutil
import stat
import subprocess

import pytest

from harness.checks import assert_same_bytes, wait_until
from harness.files import KIB, MIB, content, make_tree, opened, walk
from harness.load import Load

SIZES = {"small": 16 * KIB, "large": 5 * MIB}


@pytest.fixture
def cluster(cluster):
    """Others wait one lease for what a killed mount held."""
    cluster.configure(lease="2s")
    return cluster


def assert_all_sizes_are_whole(mount):
    for name, size in SIZES.items():
        assert_same_bytes((mount / "new/folder" / name).read_bytes(), content(name, size))


def test_fsync_makes_a_file_and_the_path_to_it_durable(cluster):
    mount = cluster.mount("--write", "back")
    (mount / "new/folder").mkdir(parents=True)
    for name, size in SIZES.items():
        with opened(mount / "new/folder" / name) as fd:
            os.write(fd, content(name, size))
            os.fsync(fd)
    mount.kill()
    assert_all_sizes_are_whole(cluster.mount())


def test_a_change_that_is_written_back_becomes_durable_unasked(cluster):
    mount = cluster.mount("--write", "back")
    (mount / "file").write_bytes(content("unasked", 16 * KIB))
    wait_until(lambda: min(cluster.used_bytes()) >= 16 * KIB, "the nodes hold it")
    mount.kill()
    assert_same_bytes((cluster.mount() / "file").read_bytes(), content("unasked", 16 * KIB))


def test_in_close_mode_a_closed_file_is_durable(cluster):
    mount = cluster.mount("--write", "close")
    (mount / "new/folder").mkdir(parents=True)
    for name, size in SIZES.items():
        (mount / "new/folder" / name).write_bytes(content(name, size))
    mount.kill()
    assert_all_sizes_are_whole(cluster.mount())


def test_in_sync_mode_every_call_is_durable(cluster):
    mount = cluster.mount("--write", "sync")
    (mount / "old/folder").mkdir(parents=True)
    for name, size in SIZES.items():
        (mount / "old/folder" / name).write_bytes(content(name, size))
    (mount / "old").rename(mount / "new")
    with pytest.raises(OSError, match="not connected"), opened(mount / "still open") as fd:
        os.write(fd, b"written")
        os.fchmod(fd, 0o600)
        mount.kill()
        os.write(fd, b"to a dead mount")

    other = cluster.mount()
    assert_all_sizes_are_whole(other)
    assert (other / "still open").read_bytes() == b"written"
    assert stat.S_IMODE((other / "still open").stat().st_mode) == 0o600


def test_a_mount_killed_during_an_untar_leaves_a_consistent_tree_and_all_that_was_synced(sandbox, cluster):
    make_tree(sandbox.folder("tree"), 2000)
    sandbox.run("tar", "--sort=name", "-cf", "tree.tar", "tree")
    archive = (sandbox.path / "tree.tar").read_bytes()
    mount = cluster.mount()
    (mount / "synced").mkdir()
    load = Load(sandbox, mount / "synced").start()

    # Fed through a pipe, tar is surely still at work when the mount dies.
    tar = sandbox.start("tar", "tar", "-x", "-C", mount.path, stdin=subprocess.PIPE)
    tar.stdin.write(archive[:len(archive) // 3])
    load.wait_for_more(4)
    tar.stdin.write(archive[len(archive) // 3:2 * len(archive) // 3])
    mount.kill()
    tar.kill()
    tar.stdin.close()

    other = cluster.mount()
    load.verify(other / "synced")
    remains = list(walk(other / "tree"))
    assert 500 < len(remains) < 2000
    for path in remains:
        original = sandbox.path / path.relative_to(other.path)
        if original.is_dir():
            assert path.stat().st_nlink == 2 + sum(entry.is_dir() for entry in path.iterdir())
        else:
            assert path.stat().st_nlink == 1
            assert_same_bytes(path.read_bytes(), original.read_bytes()[:path.stat().st_size])
    shutil.rmtree(other / "tree")
    assert os.listdir(other.path) == ["synced"]
