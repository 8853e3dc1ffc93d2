"""Space runs out and comes back, disks go bad, and nodes may keep their data in memory."""

import errno
import os

import pytest

from harness.checks import assert_same_bytes, fails_with, wait_until
from harness.cluster import Cluster
from harness.files import KIB, MIB, content, make_tree, opened, snapshot, write_synced


@pytest.mark.parametrize("piece", [MIB, 100 * KIB], ids=["large_writes", "small_writes"])
def test_a_full_volume_is_reported_by_the_write_itself_and_deleting_makes_room(sandbox, piece):
    cluster = Cluster(sandbox).up("--capacity", "128MiB")
    mount, data, accepted = cluster.mount(), content("filling", 129 * MIB), 0
    with opened(mount / "filling") as fd:
        with fails_with(errno.ENOSPC):
            while accepted < len(data):
                accepted += os.write(fd, data[accepted:accepted + piece])
        os.fsync(fd)
    assert accepted > 64 * MIB

    mount.remount()
    assert_same_bytes((mount / "filling").read_bytes(), data[:accepted])
    (mount / "filling").rename(mount / "renamed")
    (mount / "renamed").unlink()
    wait_until(lambda: max(cluster.used_bytes()) < MIB, "the space has come back")
    write_synced(mount / "again", data[:32 * MIB])


def test_space_comes_back_after_overwriting_truncating_and_deleting(sandbox, cluster, mount):
    def wait_for_use(least, most):
        wait_until(lambda: all(least <= used < most for used in cluster.used_bytes()),
                   f"each node holds from {least} to {most} bytes")

    for version in range(3):
        with opened(mount / "file") as fd:
            os.pwrite(fd, content(version, 16 * MIB), 0)
            os.fsync(fd)
    wait_for_use(16 * MIB, 17 * MIB)
    os.truncate(mount / "file", 4 * MIB)
    wait_for_use(4 * MIB, 5 * MIB)
    make_tree(mount / "tree", 500)
    wait_for_use(7 * MIB, 10 * MIB)
    sandbox.run("rm", "-r", mount / "tree", mount / "file")
    wait_for_use(0, 64 * KIB)


def test_a_node_that_was_down_during_a_deletion_frees_the_space_too(cluster):
    write_synced(cluster.mnt / "file", content("file", 16 * MIB))
    cluster.wait()
    cluster.nodes[2].kill()
    (cluster.mnt / "file").unlink()
    with opened(cluster.mnt, os.O_RDONLY) as fd:
        os.fsync(fd)
    cluster.nodes[2].start()
    cluster.wait()
    wait_until(lambda: max(cluster.used_bytes()) < MIB, "the space has come back")


class TestAFlippedByteInAStoredBlock:
    FILES = {f"file{number}": content(number, 200 * KIB) for number in range(24)}

    @pytest.fixture(autouse=True)
    def store_the_files(self, cluster, mount):
        for name, data in self.FILES.items():
            write_synced(mount / name, data)
        mount.remount()
        cluster.wait()

    def intact_copies(self, node):
        """(file on the node, offset of a byte of the user's) for each block that is as it was written."""
        stored = {path: path.read_bytes() for path in node.path.glob("store/blocks/*/*")}
        samples = [data[100 * KIB:100 * KIB + 32] for data in self.FILES.values()]
        return [(path, data.find(sample)) for path, data in stored.items() for sample in samples
                if sample in data]

    def damage(self, node):
        copies = self.intact_copies(node)
        assert len(copies) == len(self.FILES)
        for path, offset in copies:
            with opened(path) as fd:
                os.pwrite(fd, bytes([os.pread(fd, 1, offset)[0] ^ 1]), offset)

    def test_is_read_from_another_node_and_mended(self, cluster, mount):
        damaged = cluster.nodes[:2]
        for node in damaged:
            self.damage(node)
        for name, data in self.FILES.items():
            assert_same_bytes((mount / name).read_bytes(), data)
        wait_until(lambda: any(map(self.intact_copies, damaged)), "a copy that a read met is mended")

    def test_on_every_node_is_an_error_and_never_wrong_data(self, cluster, mount):
        for node in cluster.nodes:
            self.damage(node)
        with fails_with(errno.EIO):
            (mount / "file0").read_bytes()
        (mount / "file0").unlink()
        write_synced(mount / "file0", b"the rest of the volume works")


def test_nodes_that_store_in_memory_survive_the_loss_of_each_in_turn(sandbox):
    cluster = Cluster(sandbox).assemble("--store", "memory", "--capacity", "256MiB")
    cluster.shoal("volume", "create", "main")
    mount = cluster.mount()
    make_tree(mount / "tree", 200)
    write_synced(mount / "large", content("memory", 16 * MIB))
    wanted = snapshot(mount.path)
    mount.unmount()
    cluster.wait()
    assert min(cluster.used_bytes()) > 16 * MIB
    assert sum(path.stat().st_size for path in cluster.path.rglob("*")) < MIB

    for node in cluster.nodes:
        node.kill()
        node.start()
        cluster.wait()
    assert snapshot(cluster.mount().path) == wanted
