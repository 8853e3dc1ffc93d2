"""Each mistake gets one clear line and a failing status, or a closed connection, and loses nothing."""

import os
import socket

import pytest

from harness import linux
from harness.checks import assert_refused
from harness.cluster import Cluster
from harness.files import MIB, content, opened, snapshot, write_synced
from harness.sandbox import SHOAL


@pytest.fixture
def cluster(cluster):
    """Afterwards the same node processes are running, and still hold what they held."""
    write_synced(cluster.mnt / "kept", content("kept", MIB))
    pids = [node.pid for node in cluster.nodes]
    yield cluster
    assert [node.pid for node in cluster.nodes] == pids and all(map(linux.is_running, pids))
    assert (cluster.mount() / "kept").read_bytes() == content("kept", MIB)


def test_a_ticket_of_another_cluster_is_refused(sandbox, cluster):
    other = Cluster(sandbox, "other", size=1).assemble()
    address, its_address = (each.status()["nodes"][0]["address"] for each in (cluster, other))
    (sandbox.path / "wrong").write_text(other.ticket.read_text().replace(its_address, address))
    for line in ["status"], ["mount", "main", sandbox.folder("point")], ["join", "newcomer"]:
        assert_refused(sandbox.shoal(*line, "--ticket", "wrong", check=False), "ticket", address)
    assert not (sandbox.path / "newcomer").exists()
    assert len(cluster.status()["nodes"]) == 3


def test_a_damaged_ticket_is_refused(sandbox, cluster):
    whole = cluster.ticket.read_bytes()
    for damaged in b"", whole[:len(whole) // 2], content("noise", 3000), b"x" * 10 * MIB:
        (sandbox.path / "damaged").write_bytes(damaged)
        assert_refused(sandbox.shoal("status", "--ticket", "damaged", check=False), "damaged")


@pytest.mark.parametrize("file, version", [("identity", "version = "), ("credentials", "version = "),
                                           ("store/FORMAT", "shoal store ")],
                         ids=["identity", "credentials", "store"])
def test_a_node_of_an_unknown_format_version_is_refused_by_name_and_untouched(sandbox, file, version):
    cluster = Cluster(sandbox, size=1).up()
    write_synced(cluster.mnt / "kept", b"kept")
    cluster.down()
    node = cluster.nodes[0]
    original = (node.path / file).read_text()
    (node.path / file).write_text(original.replace(f"{version}1\n", f"{version}987\n"))
    before = snapshot(node.path)

    assert_refused(node.start(check=False), "version", "987")
    assert snapshot(node.path) == before
    (node.path / file).write_text(original)
    assert (cluster.up().mnt / "kept").read_bytes() == b"kept"


def test_a_ticket_of_an_unknown_version_is_refused_by_name(sandbox):
    sandbox.shoal("init", "node")
    ticket = sandbox.path / "node/ticket"
    ticket.write_text(ticket.read_text().replace("version = 1\n", "version = 987\n"))
    assert_refused(sandbox.shoal("status", "--ticket", ticket, check=False), "version", "987")


def test_a_port_in_use_is_named(sandbox):
    cluster = Cluster(sandbox, size=1).assemble()
    address, node = cluster.status()["nodes"][0]["address"], cluster.nodes[0]
    node.stop()
    with socket.create_server(("127.0.0.1", int(address.split(":")[1]))):
        assert_refused(node.start(check=False), address, "in use")
        assert_refused(sandbox.shoal("serve", node.path, check=False), address, "in use")
    node.start()
    assert cluster.status()["nodes"][0]["address"] == address


def test_a_second_serve_on_one_folder_is_refused(sandbox, cluster):
    node = cluster.nodes[0]
    for options in [], ["--daemon"], ["--listen", "127.0.0.1:0"]:
        assert_refused(sandbox.shoal("serve", node.path, *options, check=False), "already", node.pid)


def test_a_folder_that_holds_something_else_is_not_made_a_node(sandbox, cluster):
    folder = sandbox.folder("photos")
    (folder / "holiday").write_text("precious")
    for line in ["serve"], ["init"], ["join", "--ticket", cluster.ticket], ["down"]:
        assert_refused(sandbox.shoal(*line, folder, check=False), folder)
    assert os.listdir(folder) == ["holiday"]
    assert_refused(sandbox.shoal("init", cluster.nodes[0].path, check=False), cluster.nodes[0].path)


def test_a_missing_fuse_device_is_named(sandbox, cluster):
    without_devices = ["unshare", "--mount", "sh", "-c",
                       'mount -t tmpfs empty /dev && mknod -m 666 /dev/null c 1 3 && exec "$@"', "sh"]
    result = sandbox.run(*without_devices, SHOAL, "mount", "main", sandbox.folder("point"), "--ticket",
                         cluster.ticket, check=False)
    assert_refused(result, "/dev/fuse")


def test_a_mount_point_that_is_missing_or_taken_is_refused(sandbox, cluster):
    (sandbox.path / "file").touch()
    for point in sandbox.path / "absent", sandbox.path / "file", cluster.mnt:
        assert_refused(cluster.shoal("mount", "main", point, check=False), point)
    assert [point for point, _ in linux.mounts() if point.is_relative_to(sandbox.path)] == [cluster.mnt]


def test_a_busy_mount_is_not_unmounted_and_its_nodes_are_not_stopped(sandbox, cluster):
    with opened(cluster.mnt / "open") as fd:
        assert_refused(sandbox.shoal("umount", cluster.mnt, check=False), cluster.mnt, "busy")
        assert_refused(sandbox.shoal("down", cluster.path, check=False), cluster.mnt, "busy")
        os.write(fd, b"still usable")
        os.fsync(fd)
    sandbox.shoal("umount", cluster.mnt)


def test_umount_leaves_alone_what_is_not_a_shoal_mount(sandbox):
    plain, other = sandbox.folder("plain"), sandbox.folder("other")
    sandbox.run("mount", "-t", "tmpfs", "other", other)
    for point in plain, other:
        assert_refused(sandbox.shoal("umount", point, check=False), point)
    assert linux.is_mounted(other)


def test_a_cluster_that_is_not_running_is_named(sandbox):
    cluster = Cluster(sandbox, size=1).assemble()
    address = cluster.status()["nodes"][0]["address"]
    cluster.nodes[0].stop()
    assert_refused(cluster.shoal("mount", "main", sandbox.folder("point"), check=False), address)
    assert_refused(cluster.shoal("volume", "list", check=False), address)
